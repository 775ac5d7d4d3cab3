"""Distributions of noise, for the argument ``noise`` of :class:`Observations` and :class:`Integral`."""

from .observations.distributions import Gaussian, LogNormal, Poisson, StudentT

__all__ = ["Gaussian", "LogNormal", "Poisson", "StudentT"]
