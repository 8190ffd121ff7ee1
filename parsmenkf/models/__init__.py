"""Forecast models. They know no filter."""
