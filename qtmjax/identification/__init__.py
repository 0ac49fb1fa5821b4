"""A table of steps from actions and readings alone, and the cycles that hold up on the machine."""
