"""A steady PDE: a graph with one equation, whose derivatives come from UFL or from pyadjoint."""

import time
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations

from rpickle_fd.forward.compiler.equation_subgraph import EquationSubgraph
from rpickle_fd.forward.compiler.snapshot import Snapshot
from rpickle_fd.forward.compiler.subgraph import CompileContext, Subgraph
from rpickle_fd.forward.equations.solver_options import SolverOptions, problem_of_solver
from rpickle_fd.forward.equations.taped.equation import TapedEquation
from rpickle_fd.forward.equations.taped.residual import PARAMETER, TapedResidual
from rpickle_fd.forward.equations.ufl_equation import UFLEquation
from rpickle_fd.forward.forms.expressions import is_plain
from rpickle_fd.forward.forms.variables import TimeLevel, Variable
from rpickle_fd.forward.graph.graph import Step, ValueArrays, ValueId, evaluate_edges
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import USE_SIMULATION, InputError, require_choice
from rpickle_fd.runtime.mpi.consistency import require_same
from rpickle_fd.runtime.progress import progress
from .base import SingleEquationModel
from .steady import SteadyEquation
from .validation import checked_form, checked_options, require_residual_function

_FOREIGN_INPUT = (
    "a taped residual or forward= is given only its own unknowns and state, but this one also uses {}: write it as a "
    "plain form"
)


class Model(SingleEquationModel):
    """A steady PDE ``F(u, y; v) == 0`` with unknowns y and state u.

    The model works on copies, so ``parameter`` and ``state`` are never changed. Each call reads your other Functions,
    Constants and conditions as they then are. The methods take and return arrays in the order of ``parameter_space``
    and ``state_space``.

    Args:
        F: the residual form or the equation ``a == L``, as for Firedrake's ``solve``; or a function ``F(y, u)`` that
            pyadjoint can tape and that returns a 1-form or a Cofunction.
        parameter: the unknown Function, or a list of them: fields, parts of a vector or mixed field from ``sub``, and
            numbers in the "R" space. A field may be on a coarser mesh, or on one of the boundary.
        state: the Function u, which may be vector-valued or mixed. Its value is the initial guess of nonlinear solves.
        bcs: strong ``DirichletBC`` conditions, whose values may depend on the unknowns. Their rows are left out of the
            residual.
        derivatives: ``"ufl"``, the default for a plain form, or ``"pyadjoint"``.
        solver_parameters: as for ``solve``.
        options_prefix: as for ``solve``.
        forward: a function ``forward(y, u)`` that solves for u in place, to use instead of the model's own solver.
        nullspace: as for ``solve``.
        transpose_nullspace: as for ``solve``.
        near_nullspace: as for ``solve``.

    Attributes:
        state_space: the order of the state's values, with ``points``, ``function`` and ``gather``.

    Raises:
        InputError: if the arguments do not describe a PDE for the state that depends on the unknowns.

    Example:
        >>> import firedrake as fd
        >>> import rpickle_fd as rp
        >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
        >>> y, u, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
        >>> F = (fd.exp(y) * u.dx(0) * v.dx(0) - v) * fd.dx
        >>> model = rp.Model(F, y, u, fd.DirichletBC(V, 0.0, 1))
        >>> state = model.state_space.function(model.solve(model.parameter_space.gather(y)))
        >>> round(float(state.dat.data_ro.max()), 6)
        0.5
    """

    @no_annotations
    def __init__(
        self,
        F: Any,
        parameter: Any,
        state: fd.Function,
        bcs: Any = None,
        *,
        derivatives: str | None = None,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        forward: Callable[[Any, fd.Function], object] | None = None,
        nullspace: Any = None,
        transpose_nullspace: Any = None,
        near_nullspace: Any = None,
    ) -> None:
        options = checked_options(
            F, state, solver_parameters, options_prefix, nullspace, transpose_nullspace, near_nullspace
        )
        self._initialize(F, parameter, state, bcs, options, derivatives, forward)

    @classmethod
    def from_solver(cls, solver: Any, parameter: Any) -> "Model":
        """Return the model of a variational solver, with its conditions, options and nullspaces.

        Args:
            solver: a ``NonlinearVariationalSolver`` or a ``LinearVariationalSolver``, which is left unchanged.
            parameter: the unknown Function, or a list of them.

        Returns:
            A model of the solver's problem.

        Raises:
            InputError: if the solver has callbacks, bounds, an assembled matrix or ``restrict=True``, or is Irksome's.
        """
        if not isinstance(solver, fd.NonlinearVariationalSolver):
            raise InputError(
                f"from_solver needs a Nonlinear- or LinearVariationalSolver, not {type(solver).__name__}. "
                f"{USE_SIMULATION}"
            )
        F, state, bcs = problem_of_solver(solver)
        options = SolverOptions.of_solver(solver)
        if isinstance(options.J, fd.MatrixBase):
            raise InputError(f"an assembled matrix no longer depends on the unknowns: use its form. {USE_SIMULATION}")
        if hasattr((options.appctx or {}).get("stepper"), "advance"):
            raise InputError(f"this solver finds the stages of one of Irksome's steps, not the state. {USE_SIMULATION}")
        model = cls.__new__(cls)
        model._initialize(F, parameter, state, bcs, options, None, None)
        return model

    def subgraph(self, context: CompileContext) -> Subgraph:
        return _SteadySubgraph(context, self)

    @property
    def steady(self) -> SteadyEquation:
        """The model's equation, with its residual and that residual's derivatives."""
        self._up_to_date()
        return self._steady

    def solve(self, y: Array, guess: Array | None = None) -> Array:
        """Solve the PDE for one value of the unknowns.

        Args:
            y: the values of the unknowns, in the order of ``parameter_space``.
            guess: the values of a nearby state from which to start, by default those of ``state``.

        Returns:
            The values of the state, in the order of ``state_space``.

        Raises:
            InputError: if ``y`` has the wrong shape, or an argument differs between ranks.
            SolveError: if the solve fails.
        """
        return self.solution(y, guess).u

    @no_annotations
    def _initialize(
        self,
        F: Any,
        parameter: Any,
        state: fd.Function,
        bcs: Any,
        options: SolverOptions,
        derivatives: str | None,
        forward: Callable[[Any, fd.Function], object] | None,
    ) -> None:
        """Check and store the arguments of either constructor, and compile the model."""
        super().__init__(parameter, state, bcs, options)
        if derivatives is not None:
            require_choice("source of derivatives", derivatives, ("ufl", "pyadjoint"))
        self._is_form = not callable(F) or isinstance(F, ufl.BaseForm | ufl.core.expr.Expr)
        routes = {"derivatives": derivatives, "kinds of residual": self._is_form, "forward": forward is None}
        require_same(self.comm, routes)
        if not self._is_form:
            require_residual_function(F)
        self._F = checked_form(F, state) if self._is_form else F
        self._derivatives = derivatives
        self._forward = forward
        self._compile_first()

    def _compile(self, overrides: SolverOptions | None = None, snapshot: Snapshot | None = None) -> None:
        super()._compile(overrides, snapshot)
        subgraph = self._compiled.subgraphs[0]
        assert isinstance(subgraph, _SteadySubgraph)
        one_field = self.unknowns.one_field and not self.unknowns.listed
        self._steady = SteadyEquation(subgraph.equation, self._compiled.graph, subgraph.first_guess(), one_field)


class _SteadySubgraph(EquationSubgraph):
    """The one step of a :class:`Model`, which solves for level 0 of the state."""

    equation: UFLEquation | TapedEquation

    def __init__(self, context: CompileContext, model: Model) -> None:
        super().__init__(context, model._F if model._is_form else None, model.bcs)
        self._model = model
        if self.form is not None:
            self.require_used(named=model.unknowns.listed)
        plain = self.form is not None and is_plain(self.form)
        self.derivatives = model._derivatives or ("ufl" if plain else "pyadjoint")
        if self.derivatives == "ufl" and not plain:
            raise InputError("derivatives='ufl' needs a plain form; this residual needs derivatives='pyadjoint'")
        # The user's own code is given all the unknowns, whether or not the form has them.
        opaque = model._forward is not None or self.derivatives == "pyadjoint"
        self._unknowns = [self.substitution.variable(role) for role in context.unknowns] if opaque else []
        forward = None if model._forward is None else self._solve_by_users_function
        setting = self.make_setting(forward, also=[variable.function for variable in self._unknowns])
        if opaque:
            self._require_own_inputs(setting.variables.items)
        if self.derivatives == "ufl":
            self.equation = UFLEquation(self.form, setting)
        else:
            self.equation = TapedEquation(self._record_tape(), self.form, self._unknowns[0], setting)

    def step(self, level: int) -> Step:
        return self.solve_step(0)

    def time_level(self, level: int) -> TimeLevel:
        return TimeLevel()

    def first_guess(self) -> Array:
        return self._first_guess.copy()

    def signature(self, values: ValueArrays) -> dict[str, Array]:
        step = self.step(0)
        residual = self.equation.free_residual
        u = values[ValueId(self.own.series)]
        boundary_values = evaluate_edges([self.boundary_values(0)], values)[0][self.dirichlet.fixed]
        record = {"boundary conditions": self.boundary_signature(), "boundary values": boundary_values}
        try:
            record["equation or its coefficients"] = residual(step.given(values), u)
            record["sources or boundary values"] = residual(step.given(values), 0 * u)
        except fd.ConvergenceError:  # A solve inside a taped residual may not work at such fields.
            as_given = dict.fromkeys(step.edges[self._unknowns[0]].terms, self._parameter_as_given)
            record["equation or its coefficients"] = residual(step.given(as_given), self.first_guess())
        return record

    def sweep_timers(self) -> list[Callable[[], tuple[float, int]]]:
        return [self._time_sweep] if self.derivatives == "pyadjoint" else []

    @cached_property
    def _first_guess(self) -> Array:
        """Return the user's state, with the Dirichlet values for the unknowns as the user left them."""
        roles = [self.substitution.roles[variable] for variable in self.dirichlet.inputs]
        as_left = {value: role.space.gather(role.function) for role in roles for value in role.terms(0.0)}
        guess = self.guess.copy()
        fixed = self.dirichlet.fixed
        guess[fixed] = evaluate_edges([self.boundary_values(0)], as_left)[0][fixed]
        return guess

    def _solve_by_users_function(self) -> None:
        """Call the user's ``forward`` on the private unknowns and state, with their objects as in the snapshot."""
        unknowns = self._model.unknowns.as_given([variable.function for variable in self._unknowns])
        assert self._model._forward is not None
        with self.context.snapshot.restored():
            self._model._forward(unknowns, self.state.function)

    def _require_own_inputs(self, variables: Sequence[Variable]) -> None:
        """Refuse inputs other than the model's own unknowns, since the user's code cannot be given them."""
        for variable in variables:
            role = self.substitution.roles[variable]
            if role not in self.context.unknowns:
                raise InputError(_FOREIGN_INPUT.format(role.name))

    def _record_tape(self) -> TapedResidual:
        """Record the residual on a private tape, and add the objects that it reads to the snapshot."""
        unknowns = self._model.unknowns
        snapshot = self.context.snapshot
        if unknowns.listed or not unknowns.one_field:
            raise InputError("a taped residual takes one scalar field: several unknowns or numbers need a plain form")
        parameter = self._unknowns[0]
        if parameter in self.substitution.transfers:
            raise InputError(f"an unknown on another mesh needs a plain form. {USE_SIMULATION}")
        self._parameter_as_given = parameter.space.gather(self.context.unknowns[0].function)
        fields = parameter.space.function(self._parameter_as_given), self.own.space.function(self.first_guess())

        def of_form(y: fd.Function, u: fd.Function) -> Any:
            return ufl.replace(self.form, {parameter.function: y, self.state.function: u})

        function = self._model._F if self.form is None else of_form
        with progress("recording the tape", None, self.own.space.comm.rank == 0):
            spaces = parameter.space, self.own.space
            tape = TapedResidual(function, fields, spaces, self.dirichlet.free, snapshot.restored)
        for theirs in tape.external_inputs if self.form is None else ():
            place = self.scope.in_steps.find(theirs)
            if place is not None and place.role not in (*self.context.unknowns, self.scope.state):
                raise InputError(_FOREIGN_INPUT.format(place.role.name))
            snapshot.copy(theirs)
        return tape

    def _time_sweep(self) -> tuple[float, int]:
        """Return the seconds of one tangent sweep, and the sweeps that J_y takes, or 0 if it is not sparse."""
        assert isinstance(self.equation, TapedEquation)
        tape = self.equation.tape
        y = self._parameter_as_given
        u = self.first_guess()
        tape.jvp(y, u, PARAMETER, np.ones(len(y)))  # The first sweep compiles kernels.
        started = time.perf_counter()
        tape.jvp(y, u, PARAMETER, np.ones(len(y)))
        return time.perf_counter() - started, tape.sweeps(y, u)
