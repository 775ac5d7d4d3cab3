"""The operation that solves R(inputs, u) = source for the state u. Every method is collective over the mesh.

Inputs and the state are whole on every rank. Residuals, matrices and factors are not: each rank has the ``rows`` that
it owns. Rows with a Dirichlet condition have a residual of zero.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from rpickle_fd.forward.forms.expressions import with_value
from rpickle_fd.forward.forms.variables import Given, Moment, Values, Variable, Variables
from rpickle_fd.forward.operations.base import Guesses, Outcome, StepCurvature
from rpickle_fd.forward.operations.nodal import Dirichlet
from rpickle_fd.forward.solver_options import SolverOptions
from rpickle_fd.forward.spaces.fields import Fields
from rpickle_fd.linalg.products import product
from rpickle_fd.runtime.arrays import Array, Operator, stream
from rpickle_fd.runtime.errors import Notes, SolveError
from rpickle_fd.runtime.mpi.collectives import summed
from .linear.handle import Lease, LinearSolver, Pool
from .linear.nullspace import Gauge, LooseLevels
from .linear.row_scaling import Rows
from .linear.stopwatch import Stopwatch


@dataclass(frozen=True, eq=False)
class Setting:
    """All about an equation but its residual.

    Attributes:
        variables: those in the residual and the options, but for the ``state``.
        dirichlet: the operation that gives the Dirichlet values, which are an input of the equation.
        guess: the value of the user's state. It also sets the level of what the equation leaves open.
        forward: the user's own function that solves for the state's Function in place, if there is one.
    """

    variables: Variables
    state: Variable
    dirichlet: Dirichlet
    options: SolverOptions
    guess: Array
    notes: Notes
    forward: Callable[[], object] | None = None


class Equation(ABC):
    """``rows`` are the degrees of freedom of the state whose equations this rank of ``comm`` owns."""

    def __init__(self, form: Any, setting: Setting, rows: Array, comm: MPI.Comm) -> None:
        self.form = form
        self.setting = setting
        self.rows = rows
        self.comm = comm
        self.state = setting.state
        self.space = setting.state.space
        self.fixed = setting.dirichlet.fixed
        self.free = setting.dirichlet.free
        self.fixed_rows = np.flatnonzero(np.isin(rows, self.fixed))
        self.fields = Fields.of_components(self.space).on_rows(rows, comm)
        #: The input that holds the Dirichlet values, and the conditions that impose it.
        self.boundary = Variable(fd.Function(self.space.V), self.space)
        self.bcs = [with_value(bc, _part(self.boundary.function, bc.function_space())) for bc in setting.dirichlet.bcs]
        self.inputs = [*setting.variables.items, self.boundary]
        self.pools: dict[tuple[int, ...], Pool] = {}
        self.stopwatch = Stopwatch()
        self._levels = LooseLevels(self.space, self.fixed, self.fields)

    @property
    def may_have_nullspace(self) -> bool:
        return self.setting.options.nullspace is not None or bool(self._levels.candidates)

    def apply(self, given: Given, guesses: Guesses, source: Array | None) -> "Solved":
        try:
            return Solved(self, given, source, *self.solve(given, guesses, source))
        except fd.ConvergenceError as error:
            raise SolveError(f"a solve inside the residual failed: {error}") from None

    @abstractmethod
    def solve(self, given: Given, guesses: Guesses, source: Array | None) -> tuple[Array, Lease | None]:
        """The state, and the solver for its Jacobian if finding the state has already paid for that."""

    @abstractmethod
    def residual(self, given: Given, u: Array) -> Array: ...

    @abstractmethod
    def jacobian(self, variable: Variable, given: Given, u: Array) -> Operator:
        """The derivative by an input, or by the state with all its columns, those of Dirichlet values included."""

    @abstractmethod
    def state_action(self, given: Given, u: Array, direction: Array) -> Array:
        """J_u times a whole state."""

    @abstractmethod
    def hessian(
        self, given: Given, u: Array, multiplier: Array, wanted: Collection[Variable]
    ) -> Callable[[Values], Values]:
        """That of multiplier·R, among the ``wanted`` inputs and the state."""

    @abstractmethod
    def whole(self, local: Array) -> Array:
        """A state, or columns of states, from each rank's rows."""

    @abstractmethod
    def linear_solver(self, options: SolverOptions, gauge: Gauge | None) -> LinearSolver: ...

    def solver_at(self, given: Given, u: Array) -> Lease:
        """Without a nullspace from the user, each Jacobian is tested for levels that it leaves open."""
        loose: tuple[int, ...] = ()
        if self.setting.options.nullspace is None:
            loose = self._levels.found(partial(self.state_action, given, u))
        if loose not in self.pools:
            self.pools[loose] = self._pool(loose)
        return self.pools[loose].at(given, u)

    def forget_factors(self) -> None:  # noqa: B027
        """Those that it keeps for another solve with the same matrix, if any."""

    def warn_of_loose_pressures(self, moment: Moment) -> None:
        """Say so before any solve, if the equation has the shape of a closed flow's at arbitrary fields."""
        if self.setting.options.nullspace is not None or not self._levels.candidates:
            return
        times = partial(self.state_action, *self.random_point(moment, stream(0, "probe")))
        with suppress(fd.ConvergenceError):  # A solve inside a taped residual may not work at such fields.
            self._warn_of(self._levels.found(times, saddle_only=True))

    def random_point(self, moment: Moment, rng: np.random.Generator) -> tuple[Given, Array]:
        values = {variable: rng.uniform(0.5, 1.5, variable.space.size) for variable in self.inputs}
        return Given(values, moment), rng.uniform(0.5, 1.5, self.space.size)

    def set(self, given: Given, u: Array) -> None:
        self.setting.variables.set(given)
        self.state.set(u)

    def free_residual(self, given: Given, u: Array) -> Array:
        return self.whole(self.residual(given, u))[self.free]

    def pose(self, given: Given) -> None:
        """Set the Functions that Firedrake's own solver reads."""
        self.setting.variables.set(given)
        self.boundary.set(given.values[self.boundary])

    def local(self, whole: Array) -> Array:
        """This rank's rows of a right-hand side."""
        local = whole.take(self.rows, axis=0)
        local[self.fixed_rows] = 0.0
        return local

    def defect(self, given: Given, source: Array | None, u: Array) -> Array:
        residual = self.residual(given, u)
        return residual if source is None else residual - self.local(source)

    def correction(self, solver: Lease, defect: Array) -> Array:
        if not np.isfinite(self.fields.norms(defect)).all():
            return np.full(self.space.size, np.nan)
        return self.whole(solver.solve(defect))

    def _pool(self, loose: tuple[int, ...]) -> Pool:
        options = self.setting.options
        gauge = None
        if loose:
            self._warn_of(loose)
            options = replace(options, nullspace=self._levels.nullspace(loose))
        if options.nullspace is not None:
            gauge = Gauge(options.nullspace, options.transpose_nullspace, self.space, self.rows, self.comm)
        return Pool(partial(self.linear_solver, options, gauge), Rows(self.fields, self.rows, self.space.size), gauge)

    def _warn_of(self, loose: tuple[int, ...]) -> None:
        for part in loose:
            self.setting.notes.warn(
                f"the PDE fixes part {part} of the state only up to a constant, so its mean stays that of the initial "
                "guess. Pass nullspace= if that is meant, or add a condition that sets its level"
            )


class Solved(Outcome):
    """The :class:`Outcome` of an equation. Its Jacobians and its factor are made when they are first needed."""

    def __init__(self, equation: Equation, given: Given, source: Array | None, u: Array, solver: Lease | None) -> None:
        super().__init__(u)
        self._equation = equation
        self._given = given
        self._source = source
        self._known_solver = solver
        self._jacobians: dict[Variable, Operator] = {}
        self._transposes: dict[Variable, Operator] = {}

    def jvp(self, changes: Values, source: Array | None) -> Array:
        equation = self._equation
        terms = [product(self._jacobian(variable), change) for variable, change in changes.items()]
        if source is not None:
            terms.append(-equation.local(source))
        right = -sum(terms[1:], terms[0])
        right[equation.fixed_rows] = 0.0
        change = equation.whole(self._solver.solve(right))
        return change + changes[equation.boundary] if equation.boundary in changes else change

    def vjp(self, weights: Array, wanted: Collection[Variable], on_source: bool) -> tuple[Values, Array | None]:
        equation = self._equation
        multiplier = np.ascontiguousarray(self._solver.solve(equation.local(weights), transposed=True))
        multiplier[equation.fixed_rows] = 0.0
        gradients = {}
        for variable in wanted:
            gradients[variable] = summed(product(self._transposed(variable), multiplier), equation.comm)
            gradients[variable] *= -1.0
        if equation.boundary in gradients:
            gradients[equation.boundary] += weights
        return gradients, equation.whole(multiplier) if on_source else None

    def hvp(self, multiplier: Array, wanted: Collection[Variable]) -> StepCurvature:
        equation = self._equation
        hessian = equation.hessian(self._given, self.value, -multiplier, wanted)

        def apply(changes: Values, change: Array) -> tuple[Values, Array | None]:
            products = dict(hessian({**changes, equation.state: change}))
            on_state = products.pop(equation.state, None)
            return products, on_state

        return apply

    def error(self) -> Array:
        return self._equation.correction(self._solver, self._equation.defect(self._given, self._source, self.value))

    def bare(self) -> "Solved":
        return Solved(self._equation, self._given, self._source, self.value, None)

    @cached_property
    def _solver(self) -> Lease:
        return self._known_solver or self._equation.solver_at(self._given, self.value)

    def _jacobian(self, variable: Variable) -> Operator:
        """Dirichlet values act through the state's own columns."""
        if variable not in self._jacobians:
            equation = self._equation
            by = equation.state if variable is equation.boundary else variable
            self._jacobians[variable] = equation.jacobian(by, self._given, self.value)
        return self._jacobians[variable]

    def _transposed(self, variable: Variable) -> Operator:
        if variable not in self._transposes:
            self._transposes[variable] = self._jacobian(variable).T
        return self._transposes[variable]


def _part(function: fd.Function, V: Any) -> fd.Function:
    """The part of ``function`` in ``V``, which is its space, a sub-space or a component."""
    if V.parent is None or function.function_space() == V:
        return function
    return _part(function, V.parent).sub(V.index if V.component is None else V.component)
