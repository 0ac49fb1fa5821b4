"""A machine as a table of affine steps, and what follows from that alone. It knows no physics."""
