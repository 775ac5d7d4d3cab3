"""The loss of the coefficients ζ: ½ |r(ζ)|² + ½ |ζ|², with the residual r weighted by its errors."""

import copy
from typing import TYPE_CHECKING, Any

import numpy as np
from firedrake import Ensemble

from rpickle_fd.forward.models.base import ForwardModel
from rpickle_fd.priors.factors import PriorMap
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError
from rpickle_fd.runtime.mpi.consistency import require_same
from rpickle_fd.runtime.mpi.executor import Executor, mesh_executor
from .argument_digest import require_same_arguments
from .functional import reduced_functional
from .optimization.linearization import Linearization
from .scaling import ResidualScaling
from .terms import State, Weighting, terms_of

if TYPE_CHECKING:
    from pyadjoint import ReducedFunctional


class Problem:
    """The posterior density exp(−loss).

    With an :class:`Expansion` for the ``state``, ζ = (ξ, η) holds the coefficients of both fields, and
    loss = ½ Σ R_i² / (σ_r² + t_i) + ½ |ζ|². With the free state that :func:`pose` gives, u solves the PDE, r is
    the misfit of the data over their noise, and ζ is ξ followed by the model's errors over σ_r if there are any.

    Args:
        model: it is read now. Later changes to its Functions and Constants do not reach the problem.
        parameter: the root of the parameter's prior. An expanded state needs an :class:`Expansion`.
        state: the expansion of u, or the ``state`` of a problem from :func:`pose`.
        residual_variance: σ_r². It may be 0 for a free state.
        scaling: the scale of the residual's rows, or None for the residual as it is assembled.
        truncation_variance: t, the variance that the truncated modes add to each row.
        unresolved_variances: pointwise variances of y and u that the coefficients do not hold. The posterior adds
            them to those of its samples.

    Attributes:
        size, rows: M and N, the numbers of coefficients and of residuals.
        starts: the setting of that name, for :func:`find_map`.
    """

    starts: int | None = None

    def __init__(
        self,
        model: ForwardModel,
        parameter: PriorMap,
        state: State,
        residual_variance: float,
        *,
        scaling: ResidualScaling | None = None,
        truncation_variance: Array | float = 0.0,
        unresolved_variances: tuple[Array, Array] | None = None,
    ) -> None:
        self.model: ForwardModel = model.frozen()
        sizes = {"parameter": model.unknowns.size, "state": model.state_size}
        for name, part in (("parameter", parameter), ("state", state)):
            if len(part.mean) != sizes[name]:
                raise InputError(f"the {name}'s expansion has {len(part.mean)} values but its space has {sizes[name]}")
        self.parameter = parameter
        self.state = state
        self.scaling = scaling
        steady = self.model.steady
        self.truncation_variance = np.full(0 if steady is None else len(steady.free), truncation_variance, dtype=float)
        self.unresolved_variances = unresolved_variances or (np.zeros(sizes["parameter"]), np.zeros(sizes["state"]))
        weighting = Weighting(residual_variance, scaling, self.truncation_variance)
        self.terms = terms_of(state, self.model, parameter, weighting)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            """What only one kind of state has, such as the ``basis`` and ``row_weights`` of an expanded one."""
            if name == "terms" or name.startswith("_") or not hasattr(self.terms, name):
                raise AttributeError(f"'Problem' object has no attribute '{name}'")
            return getattr(self.terms, name)

    @property
    def residual_variance(self) -> float:
        return self.terms.residual_variance

    @property
    def size(self) -> int:
        return self.terms.size

    @property
    def rows(self) -> int:
        return self.terms.rows

    def with_variance(self, residual_variance: float) -> "Problem":
        """The same priors with another σ_r²."""
        problem = copy.copy(self)
        problem.terms = self.terms.with_variance(residual_variance)
        return problem

    def with_simulated_data(self, truth: Linearization, noise: Array) -> "Problem":
        """The same problem, but that its data are those of the ``truth``, with this whitened ``noise``."""
        problem = copy.copy(self)
        problem.terms = self.terms.with_target(truth.residual + noise)
        return problem

    def at(self, coefficients: Array) -> Linearization:
        """The :class:`Linearization` of these coefficients."""
        return self.terms.at(coefficients)

    def loss(self, coefficients: Array) -> float:
        require_same(self.model.comm, {"coefficients": coefficients})
        return self.at(coefficients).loss()

    def gradient(self, coefficients: Array) -> Array:
        require_same(self.model.comm, {"coefficients": coefficients})
        return self.at(coefficients).gradient()

    def reduced_functional(self, coefficients: Array | None = None) -> "ReducedFunctional":
        """The loss as a pyadjoint ``ReducedFunctional`` of the coefficients, on a tape of its own."""
        values = np.zeros(self.size) if coefficients is None else coefficients
        if np.shape(values) != (self.size,):
            raise InputError(f"the problem has {self.size} coefficients, not shape {np.shape(values)}")
        return reduced_functional(self.at, values)

    def perturbation(self, seed: int, number: int) -> tuple[Array, Array]:
        """The random centre and target of sample ``number``, which depend on nothing else but the seed."""
        return self.terms.perturbation(seed, number)

    def require_same_on(self, ensemble: Ensemble | None, **arguments: object) -> None:
        """Refuse this problem, or the ``arguments`` of a call on it, if they differ between the ranks. Collective."""
        parts = {
            "parameter": self.parameter,
            "state": self.state,
            "residual_variance": self.residual_variance,
            "scaling": self.scaling,
            "truncation_variance": self.truncation_variance,
            "unresolved_variances": self.unresolved_variances,
        }
        require_same_arguments(Executor(self.model.comm, ensemble), {**arguments, "problem": parts}, [self.model])
        self.model.require_same_on(ensemble)

    def executor(self, ensemble: Ensemble | None) -> Executor:
        """The workers that can each solve a sample. Collective."""
        return self.terms.executor(ensemble)

    def require_faithful(self, coefficients: Array, ensemble: Ensemble | None, where: str = "at the MAP") -> None:
        """Refuse a model that is not the user's at these ``coefficients``, as the measurements see it. Collective."""
        y = self.parameter.field(coefficients[: len(self.parameter)])
        standard = self.terms.standard()

        def measured(u: Array) -> Array:
            if standard is None:
                return np.empty(0)
            return standard.whitening.times(standard.data.readings(y, u)[standard.rows])

        mesh_executor(self.model.comm, ensemble).on_all(lambda: self.model.require_faithful(y, where, measured))
