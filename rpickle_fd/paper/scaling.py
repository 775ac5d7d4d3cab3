"""The scale of the residual's rows for an expanded state."""

import numpy as np

from rpickle_fd.forward.models.base import ForwardModel
from rpickle_fd.forward.models.steady import SteadyEquation
from rpickle_fd.inference.argument_digest import require_same_arguments
from rpickle_fd.inference.model_error import ResidualScaling, scaling_at, state_units
from rpickle_fd.priors.expansion import Expansion
from rpickle_fd.priors.fields import GaussianField
from rpickle_fd.runtime.mpi.executor import Executor
from .relay import Relay


def residual_scaling(model: ForwardModel, parameter: Expansion, state: GaussianField) -> ResidualScaling:
    """The scaling that is exact at the means of the parameter's expansion and of the state's unconditioned prior."""
    require_same_arguments(Executor(model.comm), {"parameter": parameter, "state": state}, [model])
    return scaling_at_means(Relay(model.frozen()).equation, parameter, state)


def scaling_at_means(equation: SteadyEquation, parameter: Expansion, state: GaussianField) -> ResidualScaling:
    units = state_units(equation, state.mean, state.variance)
    deviation = float(np.sqrt(parameter.variance.mean()))
    return scaling_at(equation, parameter.mean, state.mean, units, deviation)
