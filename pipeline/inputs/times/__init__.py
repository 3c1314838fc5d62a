"""The times of a series: the columns that hold them, and what their cells mean."""
