"""Scaling studies: runs on several numbers of ranks, their table, and a prediction for more."""
