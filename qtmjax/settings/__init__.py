"""The settings and their presets. They import no JAX, so bad input is refused at once."""
