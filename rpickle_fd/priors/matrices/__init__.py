"""Gaussian priors whose covariance is a matrix, or one of Firedrake's covariance operators."""
