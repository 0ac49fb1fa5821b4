"""What was found, and its stored form."""
