"""Solvers of (R + V V^T) Z = D over the ranks."""
