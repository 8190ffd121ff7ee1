"""The commands `perturb` and `simulate`: an ensemble and observations from one state."""
