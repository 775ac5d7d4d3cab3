"""The interface of a sampler, and what the sampling returns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from rpickle_fd.runtime.arrays import Array, random_stream
from rpickle_fd.runtime.files.records import storable
from rpickle_fd.runtime.findings import Finding
from .optimization.linearization import Linearization
from .problem import Problem


@dataclass(frozen=True, eq=False)
class Chain:
    """What a :class:`Sampler` is told of the chain that it starts or steps.

    Attributes:
        problem: the :class:`Problem` that is sampled.
        origin: the coefficients of the MAP. Several minima of the loss are dealt to the chains by their weights.
        seed: the seed of the run.
        number: the number of the chain, from 0 on.
        step: the number of this step, from 0 on; or None at the start.

    Example:
        >>> point = chain.problem.at(chain.origin + 0.1 * chain.problem.draw(chain.rng))
    """

    problem: Problem
    origin: Array
    seed: int
    number: int
    step: int | None = None

    @cached_property
    def rng(self) -> np.random.Generator:
        """Random numbers that depend only on the seed, the chain and the step, and not on the rank or a restart."""
        if self.step is None:
            return random_stream(self.seed, "chain", self.number)
        return random_stream(self.seed, "move", self.number, self.step)


@dataclass(frozen=True, eq=False)
class ChainState:
    """The state of a chain.

    Args:
        point: the :class:`Linearization` at the chain's coefficients.
        stats: numbers or arrays by name, with the same names and shapes at every step. They are stored with the
            sample, and a resumed chain gets them back, so they can also carry an adaptation. They end up in
            ``posterior.draws.stats``, unless their name starts with an underscore.
            The names ``_loss`` and ``_converged`` are taken.

    Example:
        >>> rp.ChainState(point, {"accepted": True})
    """

    point: Linearization
    stats: dict[str, Any] = field(default_factory=dict)


class Sampler(ABC):
    """A Markov chain Monte Carlo method, whose ``start`` and ``step`` move one chain. Pass an instance as ``method``.

    The caller shares the chains among the ranks, stores each step, and resumes them. A sampler must therefore keep all
    that changes in the :class:`ChainState`, and take its random numbers from ``chain.rng``. Its public attributes that
    are numbers, strings or arrays, or lists or dictionaries of them, count as its options: a stored run is not resumed
    with others.

    Attributes:
        chains: the number of chains, among which the samples are divided. With None each sample is the last state of
            a chain of its own, so the samples are independent.
        warmup: the number of steps at the start of each chain that give no sample.

    Example:
        >>> class RandomWalk(rp.Sampler):
        ...     warmup = 1000
        ...     def start(self, chain):
        ...         return rp.ChainState(chain.problem.at(chain.origin))
        ...     def step(self, chain, state):
        ...         old = state.point
        ...         new = old.moved(old.coefficients + 0.1 * chain.problem.draw(chain.rng))
        ...         return rp.ChainState(new) if np.log(chain.rng.random()) < old.loss() - new.loss() else state
        >>> posterior = rp.sample(problem, estimate, 4000, method=RandomWalk())
    """

    chains: int | None = 4
    warmup: int = 0

    @abstractmethod
    def start(self, chain: Chain) -> ChainState:
        """Return the first state of a chain.

        Args:
            chain: the problem, the chain's number and its random numbers.
        """

    def step(self, chain: Chain, state: ChainState) -> ChainState:
        """Return the next state, by a transition that leaves the posterior invariant.

        Only a sampler with ``chains = None`` and no warm-up can do without this method.

        Args:
            chain: as for :meth:`start`, with the number of the step.
            state: the result of :meth:`start` or of the step before.
        """
        raise NotImplementedError(f"{type(self).__name__} has no method step(self, chain, state)")


@storable("draws")
@dataclass(frozen=True, eq=False)
class Draws:
    """The samples as the sampler gave them. A posterior has them as ``posterior.draws``.

    Attributes:
        method: the name of the sampler.
        coefficients: ζ, with a row for each sample. Row k of several ``chains`` belongs to chain k mod ``chains``.
        states: the values of the state that the samples store, with a row for each; or None.
        stats: the sampler's statistics by name, each with an entry for each sample.
        info: plain values that describe the run, such as the acceptance rate.
        failed: the numbers of the samples that did not converge. They have no row.
        correlated: whether the samples are successive states of Markov chains.
        linearized: whether the ``states`` are linearized about a minimum, and so do not solve the PDE.
        findings: what the sampler has to say of its run.

    Example:
        >>> posterior.draws.coefficients.mean(axis=0)
    """

    method: str
    coefficients: Array
    states: Array | None = None
    stats: dict[str, Array] = field(default_factory=dict)
    info: dict[str, Any] = field(default_factory=dict)
    failed: tuple[int, ...] = ()
    chains: int = 1
    correlated: bool = False
    linearized: bool = False
    findings: tuple[Finding, ...] = ()


def by_chain(values: Array, chains: int) -> Array:
    """Return interleaved rows with the axes (chain, draw, ...), cut to the length of the shortest chain."""
    return values[: len(values) // chains * chains].reshape(-1, chains, *values.shape[1:]).swapaxes(0, 1)
