"""The observation set, its types and forward operators, and the ensemble in observation space."""
