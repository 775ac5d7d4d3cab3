"""The free state, which solves the PDE and has no prior of its own."""
