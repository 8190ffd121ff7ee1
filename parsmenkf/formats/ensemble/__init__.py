"""A NetCDF ensemble: its files, fields and coordinates, and moving it into a store and back."""
