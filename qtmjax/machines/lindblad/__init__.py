"""Quantum master equations, as one kind of linear machine."""
