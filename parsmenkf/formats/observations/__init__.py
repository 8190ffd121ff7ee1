"""Observation files of every kind, read into one table."""
