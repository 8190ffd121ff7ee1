"""The files of the Veros example, which are copied to the user and import nothing of ours."""
