"""Backward filtering of a linear stand-in for the SDE, and forward steps that it twists."""
