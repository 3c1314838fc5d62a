"""Jobs: their schema, their files, and the problem and method that they describe."""
