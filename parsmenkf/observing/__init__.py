"""Grids, observation operators, and the ensemble as the observations see it."""
