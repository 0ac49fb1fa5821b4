"""Soft actor-critic. It is handed its own actions and the objectives, and never a machine."""
