"""The Python API: arguments to settings, checked on every rank."""
