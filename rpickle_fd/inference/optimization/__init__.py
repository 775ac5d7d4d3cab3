"""Minimization of the loss and of its randomly perturbed versions."""
