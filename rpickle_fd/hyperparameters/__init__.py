"""Empirical Bayes: estimates the hyperparameters that the user left open, by marginal likelihood."""
