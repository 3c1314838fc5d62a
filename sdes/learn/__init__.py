"""Rounds: a network corrects a twist, and learns from the paths that it draws itself."""
