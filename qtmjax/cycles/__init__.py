"""Periodic controls with the model in hand: exact scores, their states, and baselines."""
