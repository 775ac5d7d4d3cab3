"""Gaussian priors of the parameter and the state: fitted, conditioned on data, and expanded in modes."""
