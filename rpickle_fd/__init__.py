"""Bayesian inversion of PDEs in Firedrake by randomized PICKLE. What is listed here is public."""

from importlib.util import find_spec

if find_spec("firedrake") is None:
    raise ImportError("rpickle_fd needs Firedrake: activate its environment, or run 'make env' in a checkout")

from . import startup  # noqa: F401  (Firedrake must start PETSc and MPI before anything else does.)
from .data.datasets import Integral, Observations
from .errors import InputError, InversionWarning, SolveError, StorageError
from .expanded.scaling import residual_scaling
from .expanded.state_prior import state_prior
from .files.stored import load, save
from .inversion import invert, pose
from .models.check import check_derivatives
from .models.evolution import Evolution
from .models.model import Model
from .models.simulation import Simulation
from .posterior.calibration import check_calibration
from .posterior.metrics import neighbour_average, running_statistics
from .posterior.posterior import Posterior, sample
from .posterior.sweep import sweep
from .priors.expansion import Expansion
from .priors.kernels import Matern, SquaredExponential
from .priors.normal import Normal
from .priors.prior import EnsemblePrior, GaussianPrior
from .problem.prior_steps import condition, expand, fit_prior
from .problem.problem import Problem
from .problem.settings import Settings
from .samplers.laplace import Laplace
from .samplers.search import find_map

__all__ = [
    "EnsemblePrior",
    "Evolution",
    "Expansion",
    "GaussianPrior",
    "InputError",
    "Integral",
    "InversionWarning",
    "Laplace",
    "Matern",
    "Model",
    "Normal",
    "Observations",
    "Posterior",
    "Problem",
    "Settings",
    "Simulation",
    "SolveError",
    "SquaredExponential",
    "StorageError",
    "check_calibration",
    "check_derivatives",
    "condition",
    "expand",
    "find_map",
    "fit_prior",
    "invert",
    "load",
    "neighbour_average",
    "pose",
    "residual_scaling",
    "running_statistics",
    "sample",
    "save",
    "state_prior",
    "sweep",
]
