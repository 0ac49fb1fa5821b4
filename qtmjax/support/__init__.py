"""Checks, options, pytrees, precision and compiling. No physics, and no learning."""
