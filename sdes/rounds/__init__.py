"""Rounds: a network corrects a twist, and learns from the bridges that it draws itself."""
