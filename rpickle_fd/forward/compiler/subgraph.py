"""One experiment's part of a graph: the operations that it compiles to, and the steps that apply them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from ufl.algorithms.analysis import extract_base_form_operators

from rpickle_fd.forward.equations.equation import Equation
from rpickle_fd.forward.equations.solver_options import SolverOptions
from rpickle_fd.forward.forms.expressions import by_creation, terminals
from rpickle_fd.forward.graph.graph import ComputeGraph, Edge, Step, ValueArrays
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError, WarningLog
from .roles import FunctionRole
from .scope import ExperimentScope
from .snapshot import Snapshot
from .substitution import Substitution


@dataclass(frozen=True, eq=False)
class CompileContext:
    """All that an experiment is compiled with.

    Attributes:
        unknowns: the roles of the unknowns that the experiment lists.
        options: its solver options, with any overrides applied.
        earlier: the subgraphs of the experiments before it.
    """

    scope: ExperimentScope
    unknowns: Sequence[FunctionRole]
    options: SolverOptions
    snapshot: Snapshot
    notes: WarningLog
    earlier: Sequence["Subgraph"]


#: Gives how far some states are from those of the graph, in standard deviations of the measurements.
Distance: TypeAlias = Callable[[ValueArrays], float]

#: A difference of the states matters if the measurements see this many of their standard deviations of it, in their
#: norm. That bounds how many of its own standard deviations the posterior can move.
SIGNIFICANT_DISTANCE = 0.25


class Subgraph(ABC):
    """The steps that compute one state. Each kind of model has a subclass."""

    derivatives = "ufl"
    #: The most bytes that a rank plans to use for this experiment, unless the user states a limit.
    default_memory = math.inf
    #: Whether the steps were recorded from one run of the user's code, which may do otherwise for other unknowns.
    is_recorded = False

    def __init__(self, context: CompileContext) -> None:
        self.context = context
        self.scope = context.scope
        self.own = context.scope.own
        self.substitution = Substitution(self.own.space.mesh, context.snapshot, *self.scope.clocks)

    @abstractmethod
    def step(self, level: int) -> Step:
        """Return the step whose output is this time ``level`` of the state. A steady state has only level 0."""

    @abstractmethod
    def first_guess(self) -> Array:
        """Return an initial guess of all the levels of the state, end to end."""

    @abstractmethod
    def signature(self, values: ValueArrays) -> dict[str, Array]:
        """Return arrays that identify the experiment, computed from arbitrary ``values`` of unknowns and states.

        The keys are used in a message that says what differs from a stored run.
        """

    def state_at(self, time: float | None) -> Edge:
        """Return the edge that reads the state at ``time``, by default the last."""
        timeline = self.own.timeline
        if time is None:
            time = 0.0 if timeline is None else float(timeline.times[-1])
        return Edge(self.scope.state.terms(time))

    def equations(self) -> list[Equation]:
        """Return the equations that the steps solve."""
        return []

    def shared_values(self) -> dict[str, object]:
        """Return the values that every rank must have read alike, by the names that a message uses."""
        return {}

    def validate(self, graph: ComputeGraph) -> None:  # noqa: B027
        """Raise errors and give warnings that need the whole ``graph``."""

    def check_user_code(self, graph: ComputeGraph, y: Array, where: str, distance: Distance) -> None:  # noqa: B027
        """Raise :class:`InputError` if the steps are not what the user's own code does for ``y``.

        ``where`` names that point in messages.
        """

    def require_unambiguous(self) -> None:  # noqa: B027
        """Refuse the user's objects, as they are at the start of an inversion, if they may mean two things."""

    def time_dependents(self, time: float | None) -> list[tuple[Any, Edge | float]]:
        """Return the user's objects, other than the state, that change with time, each with its value then."""
        return []

    def sweep_timers(self) -> list[Callable[[], tuple[float, int]]]:
        """Return, for each taped residual, a function that times one sweep and counts those of a Jacobian."""
        return []

    def substitute(self, expression: Any) -> Any:
        """Return one of the user's forms or expressions, checked, and rewritten in private variables and copies."""
        self.scope.reject_program_variables(expression)
        self.reject_ambiguous(self.scope.ambiguous_in_steps, expression)
        return self.substitution.rewrite(expression, self.scope.in_steps)

    def reject_ambiguous(self, ambiguous: Mapping[Any, str], expression: Any) -> None:
        """Raise :class:`InputError`, with its message, if ``expression`` holds one of the ``ambiguous`` objects."""
        for each in by_creation(terminals(expression)):
            if each in ambiguous:
                raise InputError(ambiguous[each])

    def require_pointwise(self, expression: Any) -> None:
        """Refuse an ``expression`` with an operator, such as ``interpolate``, that depends on a variable."""
        if any(self.substitution.within(each).items for each in extract_base_form_operators(expression)):
            raise InputError(
                "a Dirichlet value, an initial state or a measured expression cannot hold an operator such as "
                "interpolate of what is unknown: write the expression itself"
            )
