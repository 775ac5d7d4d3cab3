"""The inverse problem: a forward model, a prior and a likelihood."""

import copy
from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from firedrake import Ensemble
from mpi4py import MPI
from pyadjoint import ReducedFunctional

from rpickle_fd.forward.models.base import ForwardModel
from rpickle_fd.observations.likelihood import Likelihood
from rpickle_fd.priors.maps import PriorMap
from rpickle_fd.runtime.arrays import Array, random_stream
from rpickle_fd.runtime.errors import InputError
from rpickle_fd.runtime.files.records import storable
from rpickle_fd.runtime.findings import Finding
from rpickle_fd.runtime.mpi.consistency import require_same
from rpickle_fd.runtime.mpi.executor import Executor, mesh_executor
from .argument_digest import require_same_arguments
from .functional import reduced_functional
from .hyperparameters import Averaging, Hyperparameters
from .optimization.estimate import MapEstimate, TaoOptions
from .optimization.gaussians import DenseGaussian
from .optimization.linearization import Linearization, Objective


class StateMap(Protocol):
    """Gives the state of a sample from what the sample stores of it."""

    def field(self, coefficients: Array) -> Array:
        """Return the state for one stored vector, or a row for each row of them."""


@storable("identity_map")
@dataclass(frozen=True)
class IdentityMap:
    """The :class:`StateMap` of samples that store the values of the state."""

    def field(self, coefficients: Array) -> Array:
        return np.array(coefficients)


@storable("provenance")
@dataclass(frozen=True, eq=False)
class Provenance:
    """How :func:`pose` arrived at a problem. A problem that was built by hand has an empty one.

    Attributes:
        settings: every setting that was given or estimated, in plain values.
        findings: what the user should know about the posing.
        seconds: the wall time that it took.
    """

    settings: dict[str, Any] = field(default_factory=dict)
    hyperparameters: Hyperparameters | None = None
    findings: list[Finding] = field(default_factory=list)
    seconds: float = 0.0

    def with_variance(self, residual_variance: float) -> "Provenance":
        """Return what still holds when σ_r² is replaced: the settings, but not what was found with the old value."""
        chosen = [name for name in self.settings.get("chosen_from_data", ()) if name != "residual_variance"]
        return Provenance(self.settings | {"residual_variance": residual_variance, "chosen_from_data": chosen})


class Problem(Objective):
    """The posterior density exp(−loss) of the coefficients ζ, with loss = ½ ‖r(ζ)‖² + ½ ‖ζ‖².

    Under the prior, ζ is standard normal. It starts with the coefficients ξ that the ``prior`` maps to the unknowns.
    The residual r is the misfit of the observations, whitened. :func:`pose` makes a problem, which never changes
    afterwards. Every method is collective.

    Calling the class builds the paper's problem by hand. There ζ = (ξ, η) has the coefficients of two Karhunen-Loève
    expansions, and r is the residual R of the PDE: r_i = R_i / √(σ_r² + t_i).

    Args:
        model: a steady :class:`Model`. Later changes to its Functions and Constants do not reach the problem.
        parameter: the :class:`Expansion` of the parameter.
        state: the :class:`Expansion` of the state.
        residual_variance: σ_r².
        scaling: the result of :func:`residual_scaling`, or None for the residual as it is assembled.
        truncation_variance: t, the variance that the truncated modes add to each row of the residual.
        unresolved_variances: pointwise variances of the parameter and the state that the modes do not hold. The
            posterior adds them to those of its samples.

    Attributes:
        model: the forward model, as it was when the problem was posed. After :func:`load` without one, it refuses
            any use.
        prior: the map from ξ to the array of the unknowns: ``prior.field(xi)``.
        likelihood: the :class:`Likelihood` of the observations. It is None for a problem that was built by hand.
        residual_variance: σ_r², the variance of the model's error.

    Raises:
        InputError: if an expansion does not suit the model.

    Example:
        >>> problem = rp.pose(model, state_data=heads, mean=0.0, variance=1.0)
        >>> problem.loss(np.zeros(problem.size))
    """

    model: ForwardModel
    prior: PriorMap
    likelihood: Likelihood | None
    residual_variance: float
    unresolved_variances: tuple[Array, Array]
    provenance: Provenance
    #: The posterior of the hyperparameters, unless they are all known.
    averaging: Averaging | None = None

    #: Gives a sample's state, from the values that the sample stores or else from the end of its ζ.
    state_map: StateMap
    #: The sampler that is used unless another is named.
    default_method: ClassVar[str]
    #: Whether other minima of the loss are looked for, from draws of the prior.
    has_multistart: ClassVar[bool]
    #: The kind of Laplace approximation that suits the Gauss-Newton Hessian.
    laplace_class: ClassVar[type[DenseGaussian]]
    #: How many draws of the Laplace approximation are best made together.
    laplace_batch: ClassVar[int]
    #: The most coefficients for which a dense Hessian is better than its leading eigenpairs.
    largest_dense: ClassVar[float]
    #: For messages: what to do if samples do not converge or miss the data, and what to raise to ease the sampling.
    convergence_advice: ClassVar[str]
    misfit_advice: ClassVar[str]
    noise_name: ClassVar[str]
    #: The subclass that calling ``Problem`` itself builds. paper/problem.py sets it.
    built_by_hand: ClassVar[type["Problem"]]

    def __new__(cls, *arguments: Any, **keywords: Any) -> "Problem":
        return super().__new__(cls.built_by_hand if cls is Problem else cls)

    @property
    def stored_state_size(self) -> int:
        """How many values of the state a sample stores. It stores none if its coefficients give the state."""
        return 0

    @property
    def stored_entries(self) -> Array | None:
        """The entries of u that a sample stores, unless they are the first. A solve gives the others again."""
        return None

    @property
    def non_gaussian_parts(self) -> list[str]:
        """What keeps the prior and the noise from being Gaussian, in words."""
        return []

    @property
    def has_smoothed_facies(self) -> bool:
        """Whether the prior has facies, whose steps this problem smooths for the sake of derivatives."""
        return self.unsmoothed is not self

    @property
    def light_tailed(self) -> "Problem":
        """The problem with Gaussian noise in place of heavy-tailed noise. Without any, it is this one."""
        return self

    @property
    def unsmoothed(self) -> "Problem":
        """The problem whose loss is exact. That is this one, unless its prior has facies, whose steps it smooths."""
        return self

    @abstractmethod
    def with_variance(self, residual_variance: float) -> Self:
        """Return the problem with the same prior and observations, and another σ_r².

        Raises:
            InputError: if the variance is not positive. It may be 0 for a state that solves the PDE.
        """

    def loss(self, coefficients: Array) -> float:
        """Return the negative log posterior density at ζ = ``coefficients``, up to a constant."""
        return self._at_agreed(coefficients).loss()

    def gradient(self, coefficients: Array) -> Array:
        """Return the gradient of the loss at ζ = ``coefficients``."""
        return self._at_agreed(coefficients).gradient()

    def reduced_functional(self, coefficients: Array | None = None) -> ReducedFunctional:
        """Return the loss as a pyadjoint ``ReducedFunctional`` of ζ, on a tape of its own.

        Args:
            coefficients: the value of its control, by default zero.
        """
        return reduced_functional(self.at, np.zeros(self.size) if coefficients is None else coefficients)

    def perturbation(self, seed: int, number: int) -> tuple[Array, Array]:
        """Return the random centre of ζ and target of r for which rPICKLE's sample ``number`` is the minimum."""
        rng = random_stream(seed, "sample", number)
        return self.draw(rng), rng.standard_normal(self.rows)

    @abstractmethod
    def executor(self, ensemble: Ensemble | None) -> Executor:
        """Return the executor whose workers can each call :meth:`at` by themselves."""

    @abstractmethod
    def minimize(self, executor: Executor, options: TaoOptions) -> MapEstimate:
        """Return one minimum of the loss, or raise :class:`SolveError`."""

    @abstractmethod
    def shared(self, comm: MPI.Comm) -> Self:
        """Return this problem with one copy of its large arrays for each node."""

    def with_provenance(self, provenance: Provenance) -> Self:
        """Return the same problem with another record of its posing."""
        problem = copy.copy(self)
        vars(problem)["provenance"] = provenance
        return problem

    @abstractmethod
    def with_simulated_data(self, truth: Linearization, noise: Array) -> Self:
        """Return the problem whose observations are those of the ``truth``, plus this whitened ``noise``.

        Raises:
            InputError: if the observations of this kind of problem cannot be replaced.
        """

    def unknowns_at(self, coefficients: Array) -> Array:
        """Return the array y of the unknowns for ζ = ``coefficients``."""
        return self.prior.field(coefficients[: len(self.prior)])

    def source_at(self, coefficients: Array) -> Array | None:
        """Return what the model's error adds to the PDE that the state solves at ``coefficients``, if anything."""
        return None

    def stored_state(self, u: Array) -> Array:
        """Return the values of the state ``u`` that a sample stores."""
        return u[: self.stored_state_size] if self.stored_entries is None else u[self.stored_entries]

    def external_objects(self) -> list[object]:
        """Return what the record of this problem refers to and cannot hold: the model, and the code in the data."""
        return [self.model, *([] if self.likelihood is None else self.likelihood.data.user_code())]

    def require_same_on(self, ensemble: Ensemble | None, **arguments: object) -> None:
        """Refuse this problem, or the ``arguments`` of a call on it, if they differ between the ranks."""
        require_same_arguments(Executor(self.model.comm, ensemble), {**arguments, "problem": self}, [self.model])
        self.model.require_same_on(ensemble)

    def require_program_agrees(self, coefficients: Array, ensemble: Ensemble | None, where: str = "at the MAP") -> None:
        """Refuse a user's program that differs from its recording at ``coefficients``, as the observations see it."""
        y = self.unknowns_at(coefficients)

        def residual(u: Array) -> Array:
            return np.empty(0) if self.likelihood is None else self.likelihood.residual(y, u)

        mesh_executor(self.model.comm, ensemble).on_all(lambda: self.model.check_user_code(y, where, residual))

    def _require_size(self, coefficients: Array) -> None:
        if np.shape(coefficients) != (self.size,):
            raise InputError(f"the problem has {self.size} coefficients, not shape {np.shape(coefficients)}")

    def _at_agreed(self, coefficients: Array) -> Linearization:
        """Call :meth:`at` for a user, whose ranks may have passed different ``coefficients``."""
        require_same(self.model.comm, {"coefficients": coefficients})
        return self.at(coefficients)
