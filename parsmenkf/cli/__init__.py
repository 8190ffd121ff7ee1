"""The command line: flags to settings, messages and progress."""
