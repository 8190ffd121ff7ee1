"""The command `inspect`: how an ensemble's files were understood, and what can be observed in them."""
