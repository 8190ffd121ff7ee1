"""The one way through an analysis: inflation, relaxation and diagnostics."""
