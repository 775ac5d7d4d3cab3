"""Choosing what the settings leave open, with the solver and its linearization."""
