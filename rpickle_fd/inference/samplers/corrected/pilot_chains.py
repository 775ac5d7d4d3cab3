"""The chains of the pilot. Each round is a table of the journal, so the ranks share it and a kill loses none of it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from rpickle_fd.inference.driver import Driver
from rpickle_fd.inference.optimization.linearization import Linearization
from rpickle_fd.inference.samplers.mass_matrices import averaged_mass_matrix, in_eigenpairs, metric_from
from rpickle_fd.inference.samplers.rpickle import minimizations
from rpickle_fd.runtime.arrays import Array, stream
from .chains import Starts
from .hamiltonian import (
    AdaptiveHamiltonian,
    ConstrainedHamiltonian,
    EuclideanHamiltonian,
    Hamiltonian,
    has_exact_gradient,
)
from .modes import Modes
from .moves import Move, Tuning

CHAINS = 16


class PilotChains:
    """The pilot's own ``driver``, with a fixed number of samples and another seed. The ranks share its tables."""

    def __init__(self, driver: Driver, modes: Modes) -> None:
        self.driver = replace(driver, samples=CHAINS, seed=int(stream(driver.seed, "pilot").integers(2**62)))
        self.modes = modes

    @cached_property
    def starts(self) -> Array:
        """The coefficients at which the chains start, a row for each."""
        starts = Starts(self.driver, self.modes)
        with minimizations(self.driver) as minimize:
            size = self.driver.problem.size
            return self.table("starts", size, lambda number: starts.of(number, minimize(number)).coefficients)

    @cached_property
    def start_modes(self) -> Array:
        """The mode of each start."""
        return np.array([self.modes.nearest(start) for start in self.starts])

    @cached_property
    def total_variance(self) -> float:
        """The variance of the starts within their modes, summed over the coefficients."""
        groups = [self.starts[self.start_modes == mode] for mode in np.unique(self.start_modes)]
        squares = sum(np.sum((group - group.mean(axis=0)) ** 2) for group in groups)
        return float(squares / max(CHAINS - len(groups), 1))

    def table(self, name: str, width: int, row: Callable[[int], Array]) -> Array:
        """Compute the ``row`` of each chain, unless the journal holds it."""

        def rows(numbers: range) -> Array:
            with np.errstate(all="ignore"):
                return row(numbers[0])[None]

        return self.driver.fill(f"pilot-{name}", width, rows, label=f"pilot: {name.replace('-', ' ')}")

    def point(self, coefficients: Array) -> Linearization:
        """Solve the PDE again for a chain. If that fails from its mode's state, the chain goes back to the minimum."""
        origin = self.modes.minimum(self.modes.nearest(coefficients)).point
        origin.forget_derivatives()
        point = origin.moved(np.array(coefficients))
        return point if np.isfinite(point.loss()) else origin

    def hamiltonian(self, variant: str, mean_gradients: Array) -> Hamiltonian:
        terms = self.driver.problem.terms
        if variant == "constrained":
            kind = AdaptiveHamiltonian if has_exact_gradient(terms) else ConstrainedHamiltonian
            return kind(terms, self.modes, mean_gradients)
        return EuclideanHamiltonian(terms, metric_from(self.eigenpairs))

    def move(self, tuning: Tuning) -> Move:
        hamiltonian = self.hamiltonian(tuning.hamiltonian, tuning.mean_gradients)
        return Move(self.driver.problem.terms, self.modes, hamiltonian, tuning)

    @cached_property
    def eigenpairs(self) -> Mapping[str, Array]:
        """The leading ``values`` and ``vectors`` of GᵀG, averaged over the starts. They define the Euclidean metric."""
        driver = self.driver

        def record() -> dict[str, Array]:
            averaged = averaged_mass_matrix(driver.problem, self.starts, driver.executor)
            return driver.executor.on_root(lambda: in_eigenpairs(averaged))

        return driver.checkpoints.stage("corrected-metric", record)
