"""Likelihoods on a graph, their maxima and their profiles."""
