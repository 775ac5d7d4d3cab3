"""The chains of the pilot. Each round is a checkpointed table, so the ranks share it and a kill loses none of it."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from rpickle_fd.inference.driver import Driver, Row
from rpickle_fd.inference.samplers.mass_matrices import LowRankMassMatrix, averaged_mass_matrix
from rpickle_fd.inference.samplers.rpickle import perturbed_minimizer
from rpickle_fd.runtime.arrays import Array, random_stream
from .chains import ChainInitializer
from .hamiltonian import EuclideanHamiltonian, Hamiltonian, constrained_hamiltonian
from .manifold import ManifoldPoint
from .modes import Modes
from .moves import Move, Tuning

CHAINS = 16


class PilotChains:
    """The pilot's own ``driver``, with a fixed number of samples and another seed. The ranks share its tables."""

    def __init__(self, driver: Driver, modes: Modes) -> None:
        self.driver = replace(driver, samples=CHAINS, seed=int(random_stream(driver.seed, "pilot").integers(2**62)))
        self.modes = modes

    @cached_property
    def starts(self) -> Array:
        """The coefficients at which the chains start, a row for each."""
        starts = ChainInitializer(self.driver, self.modes)
        with perturbed_minimizer(self.driver) as minimize:
            size = self.driver.problem.size
            return self.table("starts", size, lambda number: starts.of(number, minimize(number)).coefficients)

    @cached_property
    def start_modes(self) -> Array:
        """The mode of each start."""
        return np.array([self.modes.nearest(start) for start in self.starts])

    @cached_property
    def within_mode_variance(self) -> float:
        """The trace of the covariance of the chains' initial points within their modes, pooled over the modes."""
        groups = [self.starts[self.start_modes == mode] for mode in np.unique(self.start_modes)]
        squares = sum(np.sum((group - group.mean(axis=0)) ** 2) for group in groups)
        return float(squares / max(CHAINS - len(groups), 1))

    def table(self, name: str, width: int, row: Callable[[int], Array]) -> Array:
        """Return the ``row`` of each chain, of ``width`` numbers. It is computed unless the checkpoints hold it."""

        def rows(numbers: range) -> list[Row]:
            with np.errstate(all="ignore"):
                return [(row(numbers[0]), {})]

        return self.driver.table(f"pilot-{name}", width, rows, label=f"pilot: {name.replace('-', ' ')}").rows

    def state_at(self, coefficients: Array) -> ManifoldPoint:
        """Solve the PDE again for a chain. If that fails from its mode's state, the chain goes back to the minimum."""
        origin = self.modes.minimum(self.modes.nearest(coefficients)).point
        origin.forget_derivatives()
        point = origin.moved(np.array(coefficients))
        return ManifoldPoint(point if np.isfinite(point.loss()) else origin)

    def hamiltonian(self, variant: str, mean_gradients: Array) -> Hamiltonian:
        """Return the Hamiltonian system of a ``variant`` of HMC. ``mean_gradients`` is as in :class:`Tuning`."""
        problem = self.driver.problem
        if variant == "constrained":
            return constrained_hamiltonian(problem, self.modes, mean_gradients)
        return EuclideanHamiltonian(problem, self.mass_matrix)

    def move(self, tuning: Tuning) -> Move:
        """Return the Markov transition with this ``tuning``."""
        variant = tuning.hamiltonian
        hamiltonian = None if variant == "facies" else self.hamiltonian(variant, tuning.mean_gradients)
        return Move(self.driver.problem, self.modes, hamiltonian, tuning)

    @cached_property
    def mass_matrix(self) -> LowRankMassMatrix:
        """The mass matrix of Euclidean HMC: the Gauss-Newton Hessian averaged over the starts."""
        driver = self.driver

        def compute() -> LowRankMassMatrix:
            averaged = averaged_mass_matrix(driver.problem, self.starts, driver.executor)
            return driver.executor.on_root(averaged.in_eigenpairs)

        return driver.checkpoints.stage("corrected-metric", compute)
