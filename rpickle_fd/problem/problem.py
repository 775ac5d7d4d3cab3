"""The loss of the coefficients ζ: ½ |r(ζ)|² + ½ |ζ|², with the residual r weighted by its errors."""

import copy
from typing import TYPE_CHECKING, Any

import numpy as np
from firedrake import Ensemble

from ..arrays import Array, stream
from ..errors import InputError
from ..expanded.loss import ExpandedTerms
from ..models.model import Model
from ..parallel.team import Team
from ..priors.expansion import Expansion
from ..priors.roots import Root
from .free import FreeState, FreeTerms
from .functional import reduced_functional
from .scaling import Scaling

if TYPE_CHECKING:
    from pyadjoint import ReducedFunctional


class Problem:
    """The posterior density exp(−loss).

    With an :class:`Expansion` for the ``state``, ζ = (ξ, η) holds the coefficients of both fields, and
    loss = ½ Σ R_i² / (σ_r² + t_i) + ½ |ζ|². With the free state that :func:`pose` gives, u solves the PDE, r is
    the misfit of the data over their noise, and ζ is ξ followed by the model's errors over σ_r if there are any.

    Args:
        parameter: the root of the parameter's prior. An expanded state needs an :class:`Expansion`.
        state: the expansion of u, or the ``state`` of a problem from :func:`pose`.
        residual_variance: σ_r². It may be 0 for a free state.
        scaling: the scale of the residual's rows, or None for the residual as it is assembled.
        truncation_variance: t, the variance that the truncated modes add to each row.
        unresolved_variances: pointwise variances of y and u that the coefficients do not hold. The posterior adds
            them to those of its samples.

    Attributes:
        size, rows: M and N, the numbers of coefficients and of residuals.
    """

    def __init__(
        self,
        model: Any,
        parameter: Root,
        state: Expansion | FreeState,
        residual_variance: float,
        *,
        scaling: Scaling | None = None,
        truncation_variance: Array | float = 0.0,
        unresolved_variances: tuple[Array, Array] | None = None,
    ) -> None:
        sizes = model.unknowns.size, model.state_size
        for name, part, size in zip(("parameter", "state"), (parameter, state), sizes, strict=True):
            if len(part.mean) != size:
                raise InputError(f"the {name}'s expansion has {len(part.mean)} values but its space has {size}")
        self.model, self.scaling = model, scaling
        self.parameter: Any = parameter
        self.state: Any = state
        rows = len(model.free) if isinstance(model, Model) else 0
        self.truncation_variance = np.full(rows, truncation_variance, dtype=float)
        self.unresolved_variances = unresolved_variances or (np.zeros(sizes[0]), np.zeros(sizes[1]))
        self.terms: ExpandedTerms | FreeTerms
        if isinstance(state, FreeState):
            self.terms = FreeTerms(model, parameter, state, residual_variance)
        elif isinstance(parameter, Expansion) and isinstance(model, Model) and model.expandable:
            self.terms = ExpandedTerms(model, parameter, state, residual_variance, scaling, self.truncation_variance)
        else:
            raise InputError("an expanded state needs an Expansion of one scalar field of a steady Model")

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

    def at(self, coefficients: Array) -> Any:
        """The :class:`Point` of these coefficients."""
        return self.terms.at(coefficients)

    def loss(self, coefficients: Array) -> float:
        return self.at(coefficients).loss()

    def gradient(self, coefficients: Array) -> Array:
        return self.at(coefficients).gradient()

    def reduced_functional(self, coefficients: Array | None = None) -> "ReducedFunctional":
        """The loss as a pyadjoint ``ReducedFunctional`` of the coefficients, on a tape of its own."""
        values = np.zeros(self.size) if coefficients is None else coefficients
        if np.shape(values) != (self.size,):
            raise InputError(f"the problem has {self.size} coefficients, not shape {np.shape(values)}")
        return reduced_functional(self.at, values)

    def perturbation(self, seed: int, number: int) -> tuple[Array, Array]:
        """The random centre and target of sample ``number``, which depend on nothing else but the seed."""
        rng = stream(seed, "sample", number)
        return self.terms.draw(rng), rng.standard_normal(self.rows)

    def team(self, ensemble: Ensemble | None) -> Team:
        """The workers that can each solve a sample. Collective."""
        return self.terms.team(ensemble)
