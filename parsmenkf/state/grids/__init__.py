"""Horizontal grids, which find the stencil of a point."""
