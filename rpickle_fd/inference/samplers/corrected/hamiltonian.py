"""Two variants of Hamiltonian Monte Carlo (HMC): constrained to the manifold, and with a fixed Euclidean metric.

Both use the leapfrog scheme with sin h for the step and tan(h/2) for the half step. For a standard normal density that
is an exact rotation by the angle h, so the step need not shrink as the mesh is refined (Beskos et al., Stochastic
Process. Appl. 121 (2011) 2201).
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from rpickle_fd.inference.problem import Problem
from rpickle_fd.inference.samplers.mass_matrices import MassMatrix
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import SolveError
from .manifold import ManifoldPoint, project
from .modes import Modes

#: A constrained step of size h ends within this many times sin h of the manifold, in standard deviations of the noise.
TOLERANCE = 0.03
#: A constrained step takes about this many forward solves to reach the manifold and to check its reverse.
PROJECTION_SOLVES = 10
#: An adaptive step is divided into the first of these numbers of parts that changes the energy by less than this.
SUBSTEPS, ENERGY_ERROR = (1, 4, 16), 0.5

#: A point of phase space: a state and its momentum.
Phase = tuple[ManifoldPoint, Array]


def has_exact_gradient(problem: Problem) -> bool:
    """Return whether the gradient of log det H, a solve for each row of the Gram matrix, costs at most a projection."""
    return min(problem.size, problem.rows) <= PROJECTION_SOLVES


class Hamiltonian(ABC):
    """A Hamiltonian system whose positions have the posterior as their marginal distribution."""

    def trajectory(
        self, state: ManifoldPoint, step_size: float, steps: int, rng: np.random.Generator
    ) -> Iterator[tuple[ManifoldPoint, float]]:
        """Yield the state after each step from a fresh momentum, with the log of its acceptance ratio.

        The trajectory ends early at a step that fails, such as one for which the PDE cannot be solved.
        """
        try:
            momentum = self._momentum(state, rng)
            first_energy = self._energy(state, momentum)
            for _ in range(steps):
                stepped = self._step(state, momentum, step_size)
                if stepped is None:
                    return
                state, momentum = stepped
                energy = self._energy(state, momentum)
                if not np.isfinite(energy):
                    return
                yield state, first_energy - energy
        except SolveError:
            return

    def _energy(self, state: ManifoldPoint, momentum: Array) -> float:
        """Return the potential plus the kinetic energy."""
        return float(self._potential(state) + 0.5 * momentum @ momentum)

    def _step(self, state: ManifoldPoint, momentum: Array, step_size: float) -> Phase | None:
        """Take one step of the trajectory. Return None if it fails."""
        return self._leapfrog(state, momentum, np.sin(step_size), np.tan(step_size / 2))

    @abstractmethod
    def _momentum(self, state: ManifoldPoint, rng: np.random.Generator) -> Array:
        """Draw a momentum."""

    @abstractmethod
    def _potential(self, state: ManifoldPoint) -> float:
        """Return the negative log density of the position."""

    @abstractmethod
    def _leapfrog(self, state: ManifoldPoint, momentum: Array, drift: float, kick: float) -> Phase | None:
        """Take one leapfrog step, whose full and half steps are ``drift`` and ``kick``. Return None if it fails."""


class ConstrainedHamiltonian(Hamiltonian):
    """RATTLE on the manifold, with a reversibility check (Lelièvre, Rousset and Stoltz, Numer. Math. 143 (2019) 379).

    The steps replace the gradient of ½ log det H by its average over each mode, a row of ``mean_gradients``. That
    spares all second derivatives. The acceptance ratio has the exact determinant, so the posterior stays invariant.
    """

    def __init__(self, problem: Problem, modes: Modes, mean_gradients: Array) -> None:
        self._problem = problem
        self._modes = modes
        self._mean_gradients = mean_gradients

    def _momentum(self, state: ManifoldPoint, rng: np.random.Generator) -> Array:
        return state.tangent(np.concatenate([self._problem.draw(rng), rng.standard_normal(self._problem.rows)]))

    def _potential(self, state: ManifoldPoint) -> float:
        return state.point.loss() + 0.5 * state.hessian.log_determinant()

    def _leapfrog(self, state: ManifoldPoint, momentum: Array, drift: float, kick: float) -> Phase | None:
        tolerance = TOLERANCE * drift
        point = project(state, state.lifted + drift * (momentum - kick * self._gradient(state)), tolerance)
        if point is None:
            return None
        state.point.forget_derivatives()
        end = ManifoldPoint(point)
        gradient = self._gradient(end)
        momentum = end.tangent((end.lifted - state.lifted) / drift - kick * gradient)
        reversed_point = project(end, end.lifted - drift * (momentum + kick * gradient), tolerance, state.point)
        return (end, momentum) if reversed_point is state.point else None

    def _gradient(self, state: ManifoldPoint) -> Array:
        """Return the gradient of the potential that the steps follow."""
        return state.lifted + self._mean_gradients[self._modes.nearest(state.point.coefficients)]


class AdaptiveHamiltonian(ConstrainedHamiltonian):
    """Constrained HMC with the exact gradient of ½ log det H, and with steps that are divided where they must be.

    A step is rejected if its reverse would be divided otherwise, which keeps detailed balance (Bou-Rabee et al.,
    arXiv:2506.18746). The chains can so enter a plateau of the likelihood, whose edge is far more curved than the rest.
    """

    def _gradient(self, state: ManifoldPoint) -> Array:
        return state.lifted + state.determinant_gradient

    def _step(self, state: ManifoldPoint, momentum: Array, step_size: float) -> Phase | None:
        for level, parts in enumerate(SUBSTEPS):
            end = self._in_parts((state, momentum), step_size, parts)
            if end is not None:
                reverse = end[0], -end[1]
                is_coarser = any(self._in_parts(reverse, step_size, fewer) for fewer in SUBSTEPS[:level])
                return None if is_coarser else end
        return None

    def _in_parts(self, start: Phase, step_size: float, parts: int) -> Phase | None:
        """Take a step in equal ``parts``. Return None if one of them fails, or if the energy changes too much."""
        phase = start
        for _ in range(parts):
            stepped = super()._step(*phase, step_size / parts)
            if stepped is None:
                return None
            phase = stepped
        return phase if abs(self._energy(*phase) - self._energy(*start)) < ENERGY_ERROR else None


def constrained_hamiltonian(problem: Problem, modes: Modes, mean_gradients: Array) -> Hamiltonian:
    """Return the constrained system that suits the size of ``problem``."""
    kind = AdaptiveHamiltonian if has_exact_gradient(problem) else ConstrainedHamiltonian
    return kind(problem, modes, mean_gradients)


class EuclideanHamiltonian(Hamiltonian):
    """HMC on the coefficients. The momentum is in the coordinates in which the ``mass`` is the identity."""

    def __init__(self, problem: Problem, mass: MassMatrix) -> None:
        self._problem = problem
        self.mass = mass

    def _momentum(self, state: ManifoldPoint, rng: np.random.Generator) -> Array:
        return self._problem.draw(rng)

    def _potential(self, state: ManifoldPoint) -> float:
        return state.point.loss()

    def _leapfrog(self, state: ManifoldPoint, momentum: Array, drift: float, kick: float) -> Phase | None:
        momentum = momentum - kick * self.mass.gradient(state.gradient)
        state.point.forget_derivatives()
        end = ManifoldPoint(state.point.moved(state.point.coefficients + drift * self.mass.coloured(momentum)))
        if not np.isfinite(end.point.loss()):
            return None
        return end, momentum - kick * self.mass.gradient(end.gradient)
