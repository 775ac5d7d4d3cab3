"""Minimization of the PICKLE loss and of its randomized versions."""
