"""The state's description, grids, levels and formulas, and its stores."""
