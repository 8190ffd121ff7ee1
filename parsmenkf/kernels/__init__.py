"""Arrays in, arrays out. Nothing here sees MPI or files."""
