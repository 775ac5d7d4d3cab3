"""Which of a stored posterior's unknowns is which of a model's."""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from rpickle_fd.forward.models.base import ForwardModel
from rpickle_fd.forward.spaces.unknowns import Unknown
from rpickle_fd.inference.resuming.state_comparison import StateComparison
from rpickle_fd.posterior.posterior import Posterior
from rpickle_fd.priors.maps import PriorMap
from rpickle_fd.priors.stacked import StackedPrior
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import SolveError, StorageError, warn

#: Two states are taken for the same if they agree to this share of each field's range.
SAME = 1e-3
#: A stored state solves a model if it is within this share of each field's range from its solution.
SOLVED = 1e-6
#: The most orders of unknowns without names that are tried.
MOST_ORDERS = 24


def stored_numbers(stored: Sequence[str], names: Sequence[str], path: Path) -> list[int]:
    """The place of each of ``names`` among the ``stored`` ones. Unknowns without a name of their own go in order."""
    if len(stored) == len(names) == 1 and (_made_up(stored[0]) or _made_up(names[0])):
        return [0]
    if len(stored) != len(names) or set(filter(_own, stored)) != set(filter(_own, names)):
        raise StorageError(
            f"{path} holds other unknowns than the model's: {', '.join(stored)} and not {', '.join(names)}. "
            "They are matched by the names of their Functions"
        )
    unnamed = iter(number for number, name in enumerate(stored) if _made_up(name))
    return [stored.index(name) if _own(name) else next(unnamed) for name in names]


def warn_of_another_name(stored: Sequence[str | None], model: ForwardModel, path: Path) -> None:
    """The only unknown is taken whatever its Function is called."""
    old = stored[0]
    new = model.unknowns.items[0].own_name
    if len(stored) == 1 and old and new and _own(old) and _own(new) and old != new:
        warn(f"{path} holds the unknown '{old}', which is taken for the model's '{new}'", model.comm)


@dataclass(frozen=True, eq=False)
class Reordering:
    """From the stored y to the model's. Each of the model's ``unknowns`` was stored at its place in ``numbers``."""

    unknowns: Sequence[Unknown]
    numbers: Sequence[int]

    def values(self, stored: Array) -> Array:
        return np.concatenate([stored[place] for place in self._stored_places()])

    def posterior(self, stored: Posterior) -> Posterior:
        """Return the ``stored`` posterior, and its problem, with the values of the unknowns in the model's order."""
        if list(self.numbers) == sorted(self.numbers):
            return stored
        order = self.values(np.arange(len(stored.unresolved_variances[0])))
        changes: dict[str, Any] = {"prior": self._prior(stored.prior)}
        changes["unresolved_variances"] = stored.unresolved_variances[0][order], stored.unresolved_variances[1]
        problem: Any = stored.problem
        if problem is not None:
            data = problem.likelihood.data
            data = replace(data, parameter=replace(data.parameter, operator=data.parameter.operator[:, order]))
            problem = replace(problem, likelihood=replace(problem.likelihood, data=data), **changes)
        return replace(stored, problem=problem, **changes)

    def _prior(self, stored: PriorMap) -> PriorMap:
        """Return the prior whose coefficients give the same values of each unknown as the ``stored`` one's."""
        if not isinstance(stored, StackedPrior):
            return stored
        places = []
        for part in stored.field_slices:
            for unknown, old in zip(self.unknowns, self._stored_places(), strict=True):
                if old.start <= part.start < old.stop:
                    shift = unknown.place.start - old.start
                    places.append(slice(part.start + shift, part.stop + shift, part.step))
        return replace(stored, field_slices=places)

    def _stored_places(self) -> list[slice]:
        sizes = np.array([unknown.space.size for unknown in self.unknowns])
        ends = np.cumsum(sizes[np.argsort(self.numbers)])[list(self.numbers)]
        return [slice(int(end - size), int(end)) for end, size in zip(ends, sizes, strict=True)]


def require_same_order(model: ForwardModel, y: Array, u: Array, path: Path) -> None:
    """Refuse a ``model`` that gives the stored MAP (y, u) only in another order. Collective.

    Experiments, and unknowns without names, are known only by their place. A model that gives the state in no order
    is a new case for the same unknowns, which is allowed.
    """
    other_orders = list(itertools.islice(_orders(model.unknowns.items), 1, MOST_ORDERS))
    if not other_orders and len(model.states) == 1:
        return
    matches = _matching_states(model, y, u)
    differs = ~matches.diagonal()
    if not differs.any():
        return
    if matches[np.ix_(differs, differs)].any(axis=1).all():
        raise StorageError(f"{path} holds the model's experiments in another order: list them as they were")
    for order in other_orders:
        reordered = np.concatenate([y[unknown.place] for unknown in order])
        if _matching_states(model, reordered, u).any(axis=1).all():
            raise StorageError(
                f"{path} holds the model's unknowns in another order, and they have no names to match them by: "
                "list them as they were"
            )


def is_solution(model: ForwardModel, y: Array, stored: Array) -> bool:
    """Whether the ``model`` gives the ``stored`` state for ``y``, to the accuracy of a solve. Collective."""
    try:
        solution = model.solution(y, stored)
        error = solution.error()
    except SolveError:
        return False
    comparison = StateComparison(model.states)
    comparison.record_error(error)
    return comparison.difference(stored, solution.u, SOLVED) is None


def _orders(unknowns: Sequence[Unknown]) -> Iterator[list[Unknown]]:
    """The given order, and then those in which unknowns of one size without names have changed places."""
    rivals: dict[int, list[int]] = {}
    for number, unknown in enumerate(unknowns):
        if _made_up(unknown.name):
            rivals.setdefault(unknown.space.size, []).append(number)
    places = [number for group in rivals.values() for number in group]
    shuffles = [itertools.islice(itertools.permutations(group), MOST_ORDERS) for group in rivals.values()]
    for shuffled in itertools.product(*shuffles):
        source = dict(zip(places, itertools.chain(*shuffled), strict=True))
        yield [unknowns[source.get(number, number)] for number in range(len(unknowns))]


def _matching_states(model: ForwardModel, y: Array, stored: Array) -> Array:
    """Entry (i, j) is whether the model's state i for ``y`` is the stored state j."""
    matches = np.zeros((len(model.states),) * 2, dtype=bool)
    try:
        solution = model.solution(y)
        error = solution.error()
    except SolveError:
        return matches
    for i, state in enumerate(model.states):
        solved = solution.u[state.place]
        comparison = StateComparison([replace(state, place=slice(0, len(solved)))])
        comparison.record_error(error[state.place])
        for j, other in enumerate(model.states):
            old = stored[other.place]
            matches[i, j] = len(old) == len(solved) and comparison.difference(old, solved, SAME) is None
    return matches


def _made_up(name: str) -> bool:
    return re.fullmatch(r"parameter(_\d+)?", name) is not None


def _own(name: str) -> bool:
    return not _made_up(name)
