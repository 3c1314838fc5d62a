"""Exact bridges and a grid solver. They are used to evaluate, never to train."""
