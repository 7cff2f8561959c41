"""`fit` and its relatives."""
