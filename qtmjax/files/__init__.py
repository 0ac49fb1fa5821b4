"""Reading the files that people write, and writing ours so that nothing is lost."""
