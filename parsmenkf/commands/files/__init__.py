"""One analysis of an ensemble in files, as `analyze` and each cycle of `run` do it."""
