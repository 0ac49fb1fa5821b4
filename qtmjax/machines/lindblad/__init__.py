"""A user's own master equation: reading its operators, and stepping it exactly or by a table."""
