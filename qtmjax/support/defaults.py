"""Defaults that functions and commands share. Those of the method are in its settings."""

TWO_BATHS = ("hot", "cold")  # of a machine that is given `beta_hot` and `beta_cold`
WEIGHTS = tuple(percent / 100 for percent in range(40, 101, 5))  # below, doing nothing often wins
WEIGHT = 1.0  # of one score: power alone
SEED = 0
SEEDS = 1
PRESET, PRESET_ON_AN_ACCELERATOR = "quick", "wide"
CHECKPOINT_SECONDS = 30
LONGEST_PERIOD = 64
SAMPLES = 16  # of a trajectory, in each step
CHANGES = (-0.05, 0.05)  # of each parameter, for the sensitivity
HISTORY = 128  # past actions that the paper's agent sees
