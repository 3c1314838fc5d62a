"""What is given: an SDE, how it is observed, and the intervals between the observations."""
