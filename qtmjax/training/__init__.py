"""The method: its stages, their order, their sizes, and the presets."""
