"""One experiment's share of a chain: the operations that it was read into, and the steps that use them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from ufl.algorithms.analysis import extract_base_form_operators

from rpickle_fd.forward.equations.equation import Equation
from rpickle_fd.forward.forms.expressions import by_creation, terminals
from rpickle_fd.forward.graph.graph import ComputeGraph, Edge, Step, ValueArrays
from rpickle_fd.forward.solver_options import SolverOptions
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError, Notes
from .roles import FunctionRole
from .scope import ExperimentScope
from .snapshot import Snapshot
from .substitution import Substitution


@dataclass(frozen=True, eq=False)
class CompileContext:
    """What an experiment is read with.

    ``unknowns`` are the roles of those that it lists, and ``earlier`` the tracks of the experiments before it.
    """

    scope: ExperimentScope
    unknowns: Sequence[FunctionRole]
    options: SolverOptions
    snapshot: Snapshot
    notes: Notes
    earlier: Sequence["Subgraph"]


#: Gives how far some states are from those of the graph, in standard deviations of the measurements.
Distance: TypeAlias = Callable[[ValueArrays], float]

#: A difference of the states matters if the measurements see this many of their standard deviations of it, in their
#: norm. That bounds how many of its own standard deviations the posterior can move.
SIGNIFICANT_DISTANCE = 0.25


class Subgraph(ABC):
    """The steps that make one state."""

    derivatives = "ufl"
    #: The most bytes that a rank plans to use for it, unless the user states a limit.
    default_memory = math.inf
    #: Whether its steps were recorded from one run of the user's code, which may do otherwise for other unknowns.
    is_recorded = False

    def __init__(self, context: CompileContext) -> None:
        self.context = context
        self.scope = context.scope
        self.own = context.scope.own
        self.substitution = Substitution(self.own.space.mesh, context.snapshot, *self.scope.clocks)

    @abstractmethod
    def step(self, level: int) -> Step:
        """The one that makes this level of the state."""

    @abstractmethod
    def first_guess(self) -> Array:
        """That of all the levels of the state."""

    @abstractmethod
    def signature(self, values: ValueArrays) -> dict[str, Array]:
        """Numbers by which it can be recognized, from arbitrary ``values``. Their names suit a message."""

    def state_at(self, time: float | None) -> Edge:
        timeline = self.own.timeline
        if time is None:
            time = 0.0 if timeline is None else float(timeline.times[-1])
        return Edge(self.scope.state.terms(time))

    def equations(self) -> list[Equation]:
        return []

    def shared_values(self) -> dict[str, object]:
        return {}

    def validate(self, graph: ComputeGraph) -> None:  # noqa: B027
        """x"""

    def check_user_code(self, graph: ComputeGraph, y: Array, where: str, distance: Distance) -> None:  # noqa: B027
        """Raise :class:`InputError` if its steps are not what the user's code does for ``y``.

        ``distance`` is how far some states are from the chain's, in the measurements' standard deviations.
        """

    def require_unambiguous(self) -> None:  # noqa: B027
        """Refuse the user's objects, as they are at the start of an inversion, if they may mean two things."""

    def time_dependents(self, time: float | None) -> list[tuple[Any, Edge | float]]:
        """The user's other objects that change with time, each with what it holds then."""
        return []

    def sweep_timers(self) -> list[Callable[[], tuple[float, int]]]:
        """What times each tape that it has."""
        return []

    def substitute(self, expression: Any) -> Any:
        self.scope.require_visible(expression)
        self.reject_ambiguous(self.scope.ambiguous_in_steps, expression)
        return self.substitution.rewrite(expression, self.scope.in_steps)

    def reject_ambiguous(self, ambiguous: Mapping[Any, str], expression: Any) -> None:
        for each in by_creation(terminals(expression)):
            if each in ambiguous:
                raise InputError(ambiguous[each])

    def require_pointwise(self, expression: Any) -> None:
        if any(self.substitution.within(each).items for each in extract_base_form_operators(expression)):
            raise InputError(
                "a Dirichlet value, an initial state or a measured expression cannot hold an operator such as "
                "interpolate of what is unknown: write the expression itself"
            )
