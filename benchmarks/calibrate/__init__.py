"""Stated errors against right answers, on seeded random problems."""
