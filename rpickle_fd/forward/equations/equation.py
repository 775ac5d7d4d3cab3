"""The operation that solves R(inputs, u) = source for the state u. Every method is collective over the mesh.

Inputs and the state are whole on every rank. Residuals, matrices and factors are not: each rank has the ``rows`` that
it owns. Rows with a Dirichlet condition have a residual of zero.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from rpickle_fd.forward.forms.expressions import bc_with_value
from rpickle_fd.forward.forms.variables import InputArrays, StepInputs, TimeLevel, Variable, Variables
from rpickle_fd.forward.operations.base import InitialGuesses, InputHessian, StepHessian, StepResult
from rpickle_fd.forward.operations.nodal import DirichletValues
from rpickle_fd.forward.spaces.fields import FieldPartition
from rpickle_fd.linalg.products import block_product
from rpickle_fd.runtime.arrays import Array, Operator, random_stream
from rpickle_fd.runtime.errors import SolveError, WarningLog
from rpickle_fd.runtime.mpi.collectives import allreduce_sum
from .linear.handle import LinearSolver, SolverHandle, SolverPool
from .linear.nullspace import ConstantNullspaceDetector, NullspaceProjector
from .linear.row_scaling import RowScaling
from .linear.solve_timer import IterativeSolveTimer
from .solver_options import SolverOptions

#: A field's residual is rounding if it is typically this fraction of the terms in each row.
ROUNDING = 1e-14
#: Inputs are moved by this fraction of themselves, to see how their rounding shows in the root.
PERTURBATION = 1e-7

#: A state, and the solver for its Jacobian if finding the state has already paid for one.
SolveResult = tuple[Array, SolverHandle | None]


@dataclass(frozen=True, eq=False)
class EquationSetting:
    """All that defines an equation beside its residual.

    Attributes:
        variables: the variables in the residual and the options, other than the ``state``.
        dirichlet: the operation that gives the Dirichlet values, which are an input of the equation.
        guess: the value of the user's state, which also sets the solution's part in the nullspace.
        forward: the user's own function that solves for the state's Function in place, if there is one.
    """

    variables: Variables
    state: Variable
    dirichlet: DirichletValues
    options: SolverOptions
    guess: Array
    notes: WarningLog
    forward: Callable[[], object] | None = None


class Equation(ABC):
    """An operation whose value solves a residual equation. A subclass says how the residual is differentiated.

    Args:
        form: the residual in private variables, or None if that is a Python function.
        setting: the equation's variables, conditions and options.
        rows: the degrees of freedom of the state whose equations this rank owns.
        comm: the ranks that share the rows.
    """

    def __init__(self, form: Any, setting: EquationSetting, rows: Array, comm: MPI.Comm) -> None:
        self.form = form
        self.setting = setting
        self.rows = rows
        self.comm = comm
        self.state = setting.state
        self.space = setting.state.space
        self.fixed = setting.dirichlet.fixed
        self.free = setting.dirichlet.free
        self.fixed_rows = np.flatnonzero(np.isin(rows, self.fixed))
        self.fields = FieldPartition.of_components(self.space).on_rows(rows, comm)
        #: The input that holds the Dirichlet values, and the conditions that impose it.
        self.boundary = Variable(fd.Function(self.space.V), self.space)
        values = self.boundary.function
        self.bcs = [bc_with_value(bc, _subfunction(values, bc.function_space())) for bc in setting.dirichlet.bcs]
        self.inputs = [*setting.variables.items, self.boundary]
        self.pools: dict[tuple[int, ...], SolverPool] = {}
        self.solve_timer = IterativeSolveTimer()
        self._detector = ConstantNullspaceDetector(self.space, self.fixed, self.fields)

    @property
    def may_have_nullspace(self) -> bool:
        """Return whether the user gave a nullspace, or a part of a mixed state has no Dirichlet condition."""
        return self.setting.options.nullspace is not None or bool(self._detector.candidates)

    def apply(self, given: StepInputs, guesses: InitialGuesses, source: Array | None) -> "EquationSolution":
        """Solve the equation, and return the solution with its derivatives."""
        system = NonlinearSystem(self, given, source)
        try:
            return EquationSolution(system, *self.solve(system, guesses))
        except fd.ConvergenceError as error:
            raise SolveError(f"a solve inside the residual failed: {error}") from None

    @abstractmethod
    def solve(self, system: "NonlinearSystem", guesses: InitialGuesses) -> SolveResult:
        """Return the state, and a solver for its Jacobian if finding the state has made one; or else None."""

    @abstractmethod
    def residual(self, given: StepInputs, u: Array) -> Array:
        """Return this rank's rows of R for the inputs ``given`` and the whole state ``u``."""

    @abstractmethod
    def jacobian(self, variable: Variable, given: StepInputs, u: Array) -> Operator:
        """Return this rank's rows of the derivative of R by an input or by the state.

        The derivative with respect to the state has all its columns, those of Dirichlet values included.
        """

    @abstractmethod
    def state_jacobian_action(self, given: StepInputs, u: Array, direction: Array) -> Array:
        """Return this rank's rows of J_u times a whole ``direction``."""

    @abstractmethod
    def hessian(self, given: StepInputs, u: Array, multiplier: Array, wanted: Collection[Variable]) -> InputHessian:
        """Return the action of the Hessian of multiplier·R, among the ``wanted`` inputs and the state."""

    @abstractmethod
    def gather_rows(self, local: Array) -> Array:
        """Return a whole state, or columns of states, from each rank's rows."""

    @abstractmethod
    def linear_solver(self, options: SolverOptions, projector: NullspaceProjector | None) -> LinearSolver:
        """Return a new solver for J_u with these ``options``. ``projector`` describes any nullspace."""

    def solver_at(self, given: StepInputs, u: Array) -> SolverHandle:
        """Return a solver for J_u at ``u``. Unless the user gave a nullspace, J_u is tested for constant ones."""
        floating: tuple[int, ...] = ()
        if self.setting.options.nullspace is None:
            floating = self._detector.find(partial(self.state_jacobian_action, given, u))
        if floating not in self.pools:
            self.pools[floating] = self._make_pool(floating)
        return self.pools[floating].acquire(given, u)

    def forget_factors(self) -> None:  # noqa: B027
        """Drop any factors that are kept for another solve with the same matrix."""

    def warn_of_nullspace(self, time_level: TimeLevel) -> None:
        """Warn, before any solve, of a part of the state that floats like the pressure of an enclosed flow."""
        if self.setting.options.nullspace is not None or not self._detector.candidates:
            return
        times = partial(self.state_jacobian_action, *self.random_point(time_level, random_stream(0, "probe")))
        with suppress(fd.ConvergenceError):  # A solve inside a taped residual may not work at such fields.
            self._warn_of_floating(self._detector.find(times, saddle_only=True))

    def random_point(self, time_level: TimeLevel, rng: np.random.Generator) -> tuple[StepInputs, Array]:
        """Return random positive inputs and a random positive state, at which to probe the Jacobian."""
        values = {variable: rng.uniform(0.5, 1.5, variable.space.size) for variable in self.inputs}
        return StepInputs(values, time_level), rng.uniform(0.5, 1.5, self.space.size)

    def set(self, given: StepInputs, u: Array) -> None:
        """Load the inputs and the state into the Functions of the residual."""
        self.setting.variables.set(given)
        self.state.set(u)

    def free_residual(self, given: StepInputs, u: Array) -> Array:
        """Return the rows of R that have no Dirichlet condition, whole on every rank."""
        return self.gather_rows(self.residual(given, u))[self.free]

    def load_inputs(self, given: StepInputs) -> None:
        """Load the inputs and the Dirichlet values into the Functions that Firedrake's own solver reads."""
        self.setting.variables.set(given)
        self.boundary.set(given.values[self.boundary])

    def local_rows(self, whole: Array) -> Array:
        """Return this rank's rows of a whole right-hand side, with zeros in the Dirichlet rows."""
        local = whole.take(self.rows, axis=0)
        local[self.fixed_rows] = 0.0
        return local

    def _make_pool(self, floating: tuple[int, ...]) -> SolverPool:
        """Return the pool of solvers for Jacobians whose ``floating`` sub-spaces have constants as a nullspace."""
        options = self.setting.options
        projector = None
        if floating:
            self._warn_of_floating(floating)
            options = replace(options, nullspace=self._detector.nullspace(floating))
        if options.nullspace is not None:
            nullspaces = options.nullspace, options.transpose_nullspace
            projector = NullspaceProjector(*nullspaces, self.space, self.rows, self.comm)
        scaling = RowScaling(self.fields, self.rows, self.space.size)
        return SolverPool(partial(self.linear_solver, options, projector), scaling, projector)

    def _warn_of_floating(self, floating: tuple[int, ...]) -> None:
        """Warn that each of these sub-spaces is fixed only up to a constant."""
        for part in floating:
            self.setting.notes.warn(
                f"the PDE fixes part {part} of the state only up to a constant, so its mean stays that of the initial "
                "guess. Pass nullspace= if that is meant, or add a condition that sets its level"
            )


@dataclass(frozen=True, eq=False)
class NonlinearSystem:
    """The equations R(given, u) = source of one step, as functions of the state alone."""

    equation: Equation
    given: StepInputs
    source: Array | None

    def defect(self, u: Array) -> Array:
        """Return this rank's rows of R − source."""
        residual = self.equation.residual(self.given, u)
        return residual if self.source is None else residual - self.equation.local_rows(self.source)

    def jacobian(self, u: Array, variable: Variable) -> Operator:
        """Return the derivative of R by an input at ``u``. Dirichlet values act through the columns of the state."""
        by = self.equation.state if variable is self.equation.boundary else variable
        return self.equation.jacobian(by, self.given, u)

    def solver_at(self, u: Array) -> SolverHandle:
        """Return a solver for the Jacobian at ``u``."""
        return self.equation.solver_at(self.given, u)

    def correction(self, solver: SolverHandle, defect: Array) -> Array:
        """Return J⁻¹ times ``defect`` as a whole state, or NaN if the defect is not finite."""
        if not np.isfinite(self.equation.fields.norms(defect)).all():
            return np.full(self.equation.space.size, np.nan)
        return self.equation.gather_rows(solver.solve(defect))

    def is_at_rounding(self, solver: SolverHandle, defect: Array, u: Array, pooled: bool = False) -> Array:
        """Return, for each field, whether its ``defect`` is only rounding; or if ``pooled``, whether it may be."""
        return solver.relative_residual(defect, self.equation.local_rows(u), pooled) <= ROUNDING

    def input_rounding(self, solver: SolverHandle, u: Array) -> Array:
        """Return about how far the rounding of the inputs moves the solution, as a whole state."""
        rng = random_stream(0, "nudge")
        given = self.given
        for variable in self.equation.setting.variables.items:
            values = given.values[variable]
            given = given.with_value(variable, values * (1 + PERTURBATION * rng.uniform(-1, 1, len(values))))
        change = replace(self, given=given).defect(u) - self.defect(u)
        return ROUNDING / PERTURBATION * self.correction(solver, change)

    def impose_bcs(self, guess: Array) -> Array:
        """Return a copy of ``guess`` with this step's Dirichlet values."""
        u = guess.copy()
        fixed = self.equation.fixed
        u[fixed] = self.given.values[self.equation.boundary][fixed]
        return u


class EquationSolution(StepResult):
    """The solution of an equation, differentiated by the implicit function theorem.

    Its Jacobians and its linear solver are made when they are first needed.
    """

    def __init__(self, system: NonlinearSystem, u: Array, solver: SolverHandle | None) -> None:
        super().__init__(u)
        self._system = system
        self._known_solver = solver
        # Neither cache refers to this object, whose solver must go back to its pool as soon as it is dropped.
        self._jacobian = jacobian = cache(partial(system.jacobian, u))
        self._transposed = cache(lambda variable: jacobian(variable).T)

    def jvp(self, changes: InputArrays, source: Array | None) -> Array:
        equation = self._system.equation
        terms = [block_product(self._jacobian(variable), change) for variable, change in changes.items()]
        if source is not None:
            terms.append(-equation.local_rows(source))
        right = -sum(terms[1:], terms[0])
        right[equation.fixed_rows] = 0.0
        change = equation.gather_rows(self._solver.solve(right))
        return change + changes[equation.boundary] if equation.boundary in changes else change

    def vjp(self, weights: Array, wanted: Collection[Variable], on_source: bool) -> tuple[InputArrays, Array | None]:
        equation = self._system.equation
        multiplier = np.ascontiguousarray(self._solver.solve(equation.local_rows(weights), transposed=True))
        multiplier[equation.fixed_rows] = 0.0
        gradients = {}
        for variable in wanted:
            gradients[variable] = allreduce_sum(block_product(self._transposed(variable), multiplier), equation.comm)
            gradients[variable] *= -1.0
        if equation.boundary in gradients:
            gradients[equation.boundary] += weights
        return gradients, equation.gather_rows(multiplier) if on_source else None

    def hvp(self, multiplier: Array, wanted: Collection[Variable]) -> StepHessian:
        equation = self._system.equation
        hessian = equation.hessian(self._system.given, self.value, -multiplier, wanted)

        def apply(changes: InputArrays, change: Array) -> tuple[InputArrays, Array | None]:
            products = dict(hessian({**changes, equation.state: change}))
            on_state = products.pop(equation.state, None)
            return products, on_state

        return apply

    def error(self) -> Array:
        return self._system.correction(self._solver, self._system.defect(self.value))

    def without_derivatives(self) -> "EquationSolution":
        return EquationSolution(self._system, self.value, None)

    @cached_property
    def _solver(self) -> SolverHandle:
        return self._known_solver or self._system.solver_at(self.value)


def _subfunction(function: fd.Function, V: Any) -> fd.Function:
    """Return the part of ``function`` in ``V``, which is its space, a sub-space or a component."""
    if V.parent is None or function.function_space() == V:
        return function
    return _subfunction(function, V.parent).sub(V.index if V.component is None else V.component)
