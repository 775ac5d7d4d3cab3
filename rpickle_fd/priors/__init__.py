"""Priors: covariance kernels, Gaussian fields and their conditioning on data, and covariance factors."""
