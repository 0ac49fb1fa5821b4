"""One module for each fault of the wiring. `wiring.py` lists them, and says what each offers."""
