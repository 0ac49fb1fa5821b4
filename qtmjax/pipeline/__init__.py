"""The method: its stages and their order, their sizes, and the diagnostics that judge them."""
