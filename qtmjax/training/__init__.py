"""Joins an agent to machines: settings, the loop, devices and checkpoints."""
