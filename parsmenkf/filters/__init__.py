"""Filters: each prepares an update in observation space, which is then applied to slabs."""
