"""The public verbs. They check their arguments, claim a directory, and write and plot results."""
