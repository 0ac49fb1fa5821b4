"""Figures, as lists of panels."""
