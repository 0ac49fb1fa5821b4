"""The built-in machines. The commands know each one in this folder by its name."""
