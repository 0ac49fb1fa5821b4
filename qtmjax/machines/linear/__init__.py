"""Any machine with a linear equation: reading that, and stepping it exactly or by a table."""
