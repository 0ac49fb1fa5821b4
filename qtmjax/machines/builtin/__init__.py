"""Machines with closed-form steps. The commands know each one in this folder by its name."""
