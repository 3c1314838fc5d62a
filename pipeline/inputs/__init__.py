"""Users' files, read in NumPy alone."""
