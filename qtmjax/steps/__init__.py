"""Periodic driving of any affine system. Knows no physics, so the agent may use it too."""
