"""The files that `example` copies."""
