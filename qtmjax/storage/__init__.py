"""What is stored between runs: its encoding, checkpoints, and the older formats."""
