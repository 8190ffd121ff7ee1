"""Who owns what, exchanges, agreeing on failure, and threads. Only this package imports mpi4py."""
