"""Every setting, defined once for the flags, the job file, the Python API and the docs."""
