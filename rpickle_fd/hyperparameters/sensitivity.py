"""The summary of the measurements as a linear function of the parameter, about a point that the solver found.

Linearized, the measurements of both fields are jointly Gaussian, so fitting a prior or predicting held-out data takes
a few small factorizations.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from rpickle_fd.inference.model_error import equation_scales
from rpickle_fd.inference.reduced import ReducedLinearization
from rpickle_fd.linalg.distributed import compact
from rpickle_fd.observations.observation_set import ObservationSet
from rpickle_fd.runtime.arrays import Array
from .super_observations import SuperObservations


class Sensitivity:
    """summary ≈ its value at the ``point`` + ``sensitivity``ᵀ (y − the point's y). Collective over the mesh.

    ``units`` are those by which an error of the model is scaled, or None.
    """

    def __init__(
        self, data: ObservationSet, superobs: SuperObservations, point: ReducedLinearization, units: Array | None
    ) -> None:
        self._point = point
        self._units = units
        self._weights = superobs.weights
        self._slopes = data.operator.jacobian(point.y, point.u)
        shape = len(point.y), len(superobs)
        sync_keys = point.coefficients, point.residual
        self.sensitivity = compact(self._to_parameter, shape, point.block, point.problem.model.comm, *sync_keys)

        #: Each measurement less its reading at the point.
        self.residuals = data.joined("values") - data.operator(point.y, point.u)
        self._of_source = np.zeros(len(data))
        if point.source is not None:  # What the point's error of the model explains is left to be explained anew.
            unmoved = np.zeros_like(point.y)
            of_source = point.solution.jvp(unmoved, point.source, self._slopes.entries)
            self._of_source = self._slopes.jvp(unmoved, of_source)

    def anomaly(self, mean: Array, replaced: Array) -> Array:
        """The summary less what the parameter ``mean`` predicts, with no error of the model.

        The measurements ``replaced`` count with their readings at the point.
        """
        residuals = self.residuals.copy()
        residuals[replaced] = 0.0
        to_mean = self.sensitivity.transposed_times(mean - self._point.y)
        return self._weights @ (residuals + self._of_source) - to_mean

    @cached_property
    def model_error(self) -> Array:
        """The summary's covariance from an error of the model with σ_r = 1."""
        point = self._point
        equation = point.problem.equation
        scales = equation_scales(equation, point.y, point.u, self._units)

        def half(rows: slice) -> Array:
            return scales[:, None] * self._to_source(rows)[equation.free]

        shape = len(scales), self.sensitivity.count
        return compact(half, shape, point.block, point.problem.model.comm, point.residual).gram()

    def _to_parameter(self, rows: slice) -> Array:
        """The gradients of these ``rows`` of the summary with respect to y, as columns."""
        point = self._point
        on_y, on_u = self._slopes.vjp(self._weights[rows].T.toarray())
        entries = self._slopes.entries
        through_state = _unless_zero(lambda weights: point.state_vjp(weights, entries)[0], on_u, len(point.y))
        return through_state if on_y is None else on_y + through_state

    def _to_source(self, rows: slice) -> Array:
        """The same with respect to a source in the PDE."""
        point = self._point
        _, on_u = self._slopes.vjp(self._weights[rows].T.toarray())
        return _unless_zero(partial(point.solution.source_gradient, entries=self._slopes.entries), on_u, len(point.u))


def _unless_zero(adjoint: Callable[[Array], Array], on_u: Array, height: int) -> Array:
    """The ``adjoint`` of each column. Those of rows that do not read the state are zero, and need no solve."""
    needed = on_u.any(axis=0)
    if needed.all():
        return adjoint(on_u)
    result = np.zeros((height, on_u.shape[1]))
    if needed.any():
        result[:, needed] = adjoint(on_u[:, needed])
    return result
