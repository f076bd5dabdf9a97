"""A `Run` in words, for the terminal, for notebooks and for the report."""
