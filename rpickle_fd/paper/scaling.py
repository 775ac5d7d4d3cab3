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
    """Compute the scale of each row of the PDE's residual, which removes its units and its dependence on y's level.

    The scale is the norm of the row of ∂R/∂u, with the state counted in its prior standard deviations. It is exact at
    the two means, and its logarithm is linear in the parameter. Collective.

    Args:
        model: a steady :class:`Model`.
        parameter: the :class:`Expansion` of the parameter.
        state: the state's prior before it is conditioned, such as a result of :func:`state_prior`.

    Returns:
        The argument ``scaling`` of :class:`Problem`.

    Raises:
        InputError: if the model is not steady, or a row of its residual does not depend on the state.

    Example:
        >>> scaling = rp.residual_scaling(model, y_modes, u_prior)
        >>> problem = rp.Problem(model, y_modes, u_modes, residual_variance=1e-4, scaling=scaling)
    """
    require_same_arguments(Executor(model.comm), {"parameter": parameter, "state": state}, [model])
    return scaling_at_means(Relay(model.frozen()).equation, parameter, state)


def scaling_at_means(equation: SteadyEquation, parameter: Expansion, state: GaussianField) -> ResidualScaling:
    """Do the work of :func:`residual_scaling`, for an ``equation``."""
    units = state_units(equation, state.mean, state.variance)
    deviation = float(np.sqrt(parameter.variance.mean()))
    return scaling_at(equation, parameter.mean, state.mean, units, deviation)
