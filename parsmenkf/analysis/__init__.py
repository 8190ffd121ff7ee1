"""The one way through an analysis, and the Python API on top of it."""
