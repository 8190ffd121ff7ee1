"""The user's own model: its table in the job file, and the processes that run it."""
