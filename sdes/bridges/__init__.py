"""Bridges drawn with a score, their importance weights, and the methods they are compared with."""
