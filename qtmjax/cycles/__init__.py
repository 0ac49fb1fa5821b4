"""Periodic controls with the model in hand: scoring, baselines and gradient search."""
