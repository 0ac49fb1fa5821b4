"""The search for the best cycles of a table of steps, wherever that table came from."""
