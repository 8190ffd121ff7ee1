"""The command `twin`."""
