"""Measurements on trees. Each is run as `python -m benchmarks.trees.NAME`."""
