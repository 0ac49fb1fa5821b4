"""A machine outside JAX: the runs that it is asked to play, and the readings that come back."""
