"""Bayesian inversion of PDEs in Firedrake by randomized PICKLE. What is listed here is public."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if find_spec("firedrake") is None:
    raise ImportError("rpickle_fd needs Firedrake: activate its environment, or run 'make env' in a checkout")

from . import startup  # noqa: F401  (Firedrake must start PETSc and MPI before anything else does.)
from .supported_versions import using_firedrake_internals

with using_firedrake_internals():
    from . import noise as noise
    from .forward.models.check import check_derivatives
    from .forward.models.evolution import Evolution
    from .forward.models.model import Model
    from .forward.models.simulation import Simulation
    from .inference.optimization.estimate import MapEstimate, Minima
    from .inference.optimization.linearization import Linearization
    from .inference.problem import Problem
    from .inference.sampler import Chain, ChainState, Draws, Sampler
    from .inference.samplers.laplace import Laplace
    from .inference.settings import Settings
    from .inversion import find_map, invert, pose, sample
    from .observations.datasets import Integral, Observations
    from .observations.likelihood import Likelihood
    from .paper.prior_steps import condition, expand, fit_prior
    from .paper.scaling import residual_scaling
    from .paper.state_prior import state_prior
    from .posterior.diagnostics.calibration import Calibration, check_calibration
    from .posterior.field import FieldPosterior, Values
    from .posterior.history import History
    from .posterior.metrics import Metrics, neighbour_average, running_statistics
    from .posterior.posterior import Posterior
    from .posterior.storage.posterior_file import load, save
    from .priors.expansion import Expansion
    from .priors.kernels import Matern, SquaredExponential
    from .priors.normal import Normal
    from .priors.prior import EnsemblePrior, GaussianPrior
    from .priors.transformed import CopulaPrior, FaciesPrior
    from .runtime.errors import InputError, InversionWarning, SolveError, StorageError
    from .runtime.findings import Diagnostics
    from .sweep import Sweep, sweep

if TYPE_CHECKING:
    from . import plots as plots

__version__ = "0.2.0"

__all__ = [
    "Calibration",
    "Chain",
    "ChainState",
    "CopulaPrior",
    "Diagnostics",
    "Draws",
    "EnsemblePrior",
    "Evolution",
    "Expansion",
    "FaciesPrior",
    "FieldPosterior",
    "GaussianPrior",
    "History",
    "InputError",
    "Integral",
    "InversionWarning",
    "Laplace",
    "Likelihood",
    "Linearization",
    "MapEstimate",
    "Matern",
    "Metrics",
    "Minima",
    "Model",
    "Normal",
    "Observations",
    "Posterior",
    "Problem",
    "Sampler",
    "Settings",
    "Simulation",
    "SolveError",
    "SquaredExponential",
    "StorageError",
    "Sweep",
    "Values",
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


def __getattr__(name: str) -> Any:
    """Import ``plots`` when it is first used, since Matplotlib would slow every start."""
    if name == "plots":
        return import_module(".plots", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
