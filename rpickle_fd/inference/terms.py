"""The loss of one kind of state, behind the interface that the solver, the samplers and the posterior use."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import singledispatch
from typing import Protocol, Self

import numpy as np
from firedrake import Ensemble

from rpickle_fd.forward.graph.solution import ForwardSolution
from rpickle_fd.forward.models.base import ForwardModel
from rpickle_fd.priors.factors import PriorMap
from rpickle_fd.runtime.arrays import Array, stream
from rpickle_fd.runtime.errors import InputError
from rpickle_fd.runtime.findings import Standard
from rpickle_fd.runtime.mpi.executor import Executor
from .optimization.estimate import MapEstimate, TaoOptions
from .optimization.gaussians import Gaussian
from .optimization.linearization import Linearization
from .scaling import ResidualScaling


class State(Protocol):
    """What a problem is given for its state. Its length is the number of its modes."""

    @property
    def mean(self) -> Array: ...

    def __len__(self) -> int: ...


class StateMap(Protocol):
    """Turns a field's own coefficients, a vector or rows, into its values. Its length is the number of its modes."""

    def __len__(self) -> int: ...

    def field(self, coefficients: Array) -> Array: ...


class IdentityMap:
    """The :class:`StateMap` of a field whose coefficients are its values."""

    def __len__(self) -> int:
        return 0

    def field(self, coefficients: Array) -> Array:
        return np.array(coefficients)


@dataclass(frozen=True, eq=False)
class Weighting:
    """σ_r², the scale of the residual's rows if any, and the variance t that truncation adds to each."""

    residual_variance: float
    scaling: ResidualScaling | None
    truncation_variance: Array


class Terms(ABC):
    """The terms of ½ |r(ζ)|² + ½ |ζ|², which has ``size`` coefficients and ``rows`` residuals.

    Attributes:
        block: how many columns a product with G should take at once.
        columns_a_step: how many of those cost as much as a step of CG.
        state_map: gives the state of a sample, from the end of its ζ or from the values that it keeps.
        kept: how many values of the state a sample keeps: none where its coefficients give them.
        kept_entries: which they are, unless they are the first. A solve gives the others again.
        draws_at_once: how many of a Gaussian's draws are best made together.
        largest_dense: the most coefficients for which a whole Hessian is better than its leading part.
        is_searched: whether other minima than that of :meth:`minimum` are looked for from draws of the prior.
        default_method: the sampler that is used unless another is named.
        remedy: for samples that do not converge.
        softener: what to raise to make the posterior easier to sample.
    """

    size: int
    rows: int
    block: int
    columns_a_step = 2.0
    residual_variance: float
    state_map: StateMap
    kept: int
    kept_entries: Array | None = None
    draws_at_once: int
    largest_dense: float
    is_searched: bool
    default_method: str
    remedy: str
    softener: str

    @abstractmethod
    def with_variance(self, residual_variance: float) -> Self:
        """The same priors with another σ_r²."""

    @abstractmethod
    def at(self, coefficients: Array) -> Linearization: ...

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Array:
        """Coefficients from their prior."""

    @abstractmethod
    def executor(self, ensemble: Ensemble | None) -> Executor:
        """The workers that can each make points by themselves. Collective."""

    @abstractmethod
    def minimum(self, executor: Executor, options: TaoOptions) -> MapEstimate:
        """Collective."""

    @abstractmethod
    def gaussian(self, coefficients: Array) -> Gaussian:
        """That of the Gauss-Newton Hessian there."""

    @abstractmethod
    def stored_residual(self, coefficients: Array, kept: Array) -> tuple[Array, Array]:
        """r for a sample that ``kept`` these values of the state, with no solve; and the size of each row's terms."""

    def with_target(self, target: Array) -> Self:
        """The same priors, with the data moved so that the residual is r − ``target``."""
        raise InputError("data can be simulated only for a free state, since an expanded state has them in its prior")

    def kept_of(self, u: Array) -> Array:
        """The values of the state that a sample keeps."""
        return u[: self.kept] if self.kept_entries is None else u[self.kept_entries]

    def with_kept(self, u: Array, kept: Array) -> Array:
        """``u`` with the values that a sample has ``kept``."""
        whole = u.copy()
        whole[slice(self.kept) if self.kept_entries is None else self.kept_entries] = kept
        return whole

    def solution(self, coefficients: Array, guess: Array | None) -> ForwardSolution:
        """The PDE's solution whose values a sample keeps. Only asked for if it keeps any."""
        raise NotImplementedError

    def known_solution(self) -> tuple[Array, Array] | None:
        """Coefficients, and the values that they keep, from a solve that was made when the problem was posed."""
        return None

    def standard(self) -> Standard | None:
        """The measurements that are terms of the loss, if it has any."""
        return None

    def perturbation(self, seed: int, number: int) -> tuple[Array, Array]:
        """The random centre and target of sample ``number``, which depend on nothing else but the seed."""
        rng = stream(seed, "sample", number)
        return self.draw(rng), rng.standard_normal(self.rows)


@singledispatch
def terms_of(state: State, model: ForwardModel, parameter: PriorMap, weighting: Weighting) -> Terms:
    """Each kind of state registers its class here."""
    raise InputError(f"the state must be an Expansion, or the state of a problem from pose, not {type(state).__name__}")
