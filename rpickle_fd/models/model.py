"""The user's PDE behind one interface, whichever source gives its derivatives."""

import copy
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from pyadjoint import no_annotations
from scipy.sparse.linalg import LinearOperator

from ..arrays import Array, Operator
from ..data.measurements import Measurements, locate
from ..data.readings import Curvature
from ..equations.equation import Equation, FormEquation, TapedEquation
from ..equations.forms import FormResidual, is_plain
from ..equations.forward import CollectiveSolver, newton_solve
from ..equations.prescribed import Boundary
from ..equations.solution import SteadySolution
from ..equations.solver_options import SolverOptions, problem_of_solver
from ..equations.substitution import Private
from ..equations.taped.residual import MatrixFree, TapedResidual, sparse_part
from ..errors import InputError, SolveError, require_choice
from ..parallel.progress import progress
from ..spaces.space import Space
from ..spaces.unknowns import Unknowns
from .base import AnyModel, StateLayout
from .instruments import Instruments
from .steady import SteadyEquation
from .validation import checked_bcs, checked_form, require_state, require_used


class Model(AnyModel):
    """A steady PDE ``F(u, y; v) == 0`` with unknowns y and state u.

    The model works on copies, so ``parameter`` and ``state`` are never changed. The value of ``state`` is
    the initial guess of nonlinear forward solves.

    Args:
        F: the residual form or the equation ``a == L``, as for ``solve``; or a function ``F(y, u)`` that pyadjoint
            can tape and that returns a 1-form or a Cofunction.
        parameter: the unknown Function, or a list of them: fields, parts of a vector or mixed field from ``sub``, and
            numbers in the "R" space. A field may be on a coarser mesh, or on one of the boundary.
        state: u, a Function, which may be vector-valued or mixed.
        bcs: strong ``DirichletBC`` conditions, whose values may depend on the unknowns. Their rows are left out of
            the residual.
        derivatives: ``"ufl"``, the default for a plain form, or ``"pyadjoint"``.
        solver_parameters, options_prefix, nullspace, transpose_nullspace, near_nullspace: as for ``solve``.
        forward: a function ``forward(y, u)`` that solves for u in place, to use instead of our solver.

    The methods take and give arrays in the order of ``parameter_space`` and ``state_space``.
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
        self.unknowns = Unknowns(parameter)
        require_state(state, self.unknowns)
        self.parameter, self.state = parameter, state
        self.state_space, self.bcs = Space(state.function_space()), checked_bcs(bcs, state)
        self.states = [StateLayout(self.state_space, slice(0, self.state_space.size), None, state)]
        self._is_form = not callable(F) or isinstance(F, ufl.BaseForm | ufl.core.expr.Expr)
        self._F, self._forward = checked_form(F, state) if self._is_form else F, forward
        self._wanted = derivatives
        self._options = SolverOptions(solver_parameters, options_prefix, nullspace, transpose_nullspace, near_nullspace)
        self._connect()

    @classmethod
    def from_solver(cls, solver: Any, parameter: Any) -> "Model":
        """The model of a nonlinear or linear variational solver, with its conditions, options and nullspaces."""
        F, state, bcs = problem_of_solver(solver)
        model = cls(F, parameter, state, bcs)
        model._options = SolverOptions.of_solver(solver)
        return model.reconnected(None, None)

    def reconnected(self, solver_parameters: Mapping[str, Any] | None, options_prefix: str | None) -> "Model":
        model = copy.copy(self)
        model._options = self._options.overridden(solver_parameters, options_prefix)
        model._connect()
        return model

    @property
    def factored(self) -> bool:
        return self._options.factored

    @property
    def expandable(self) -> bool:
        """Whether the paper's method applies: to one scalar field, and a state that the PDE alone determines."""
        return self.unknowns.one_field and not self.unknowns.listed and not self.has_unknown_boundary

    @property
    def has_unknown_boundary(self) -> bool:
        return self._equation.boundary.unknown

    @property
    def steady(self) -> SteadyEquation:
        source = _Backend(self._backend._source, self.solve)
        taped = self.derivatives != "ufl"
        return SteadyEquation(
            source, self.state_space, self.fixed, self.free, self.initial_state, self.expandable, taped
        )

    def located(self, data: Any, label: str = "state_data") -> Measurements:
        return locate(self.state_space, data, label, Instruments(self._private))

    def signature(self, y: Array, u: Array) -> dict[str, Array]:
        boundary = self._equation.boundary
        values = boundary.imposed(y, u) if boundary.moving else self.initial_state
        record = {"boundary conditions": np.r_[self.fixed, 0.0], "boundary values": values[self.fixed]}
        try:
            record["equation or its coefficients"] = self.residual(y, u)
            record["sources or boundary values"] = self.residual(y, 0 * u)
        except fd.ConvergenceError:  # A solve inside a taped residual may not work at such fields.
            record["equation or its coefficients"] = self.residual(self.unknowns.gather(self.parameter), values)
        return record

    def sweep_seconds(self) -> tuple[float, int]:
        """The time of one sweep of a taped residual, and how many sweeps its Jacobians take; 0 for one per column."""
        y, u = self.unknowns.gather(self.parameter), self.initial_state
        self._backend.tangent(y, u, 0, np.ones(len(y)))
        started = time.perf_counter()
        self._backend.tangent(y, u, 0, np.ones(len(y)))
        return time.perf_counter() - started, self._backend.sweeps(y, u)

    def residual(self, y: Array, u: Array) -> Array:
        """R(y, u), without the rows of the Dirichlet conditions."""
        return self._backend.residual(y, u)

    def jacobian(self, y: Array, u: Array) -> tuple[Operator, Operator]:
        """J_y and J_u: sparse matrices, or operators where a taped residual's are not sparse."""
        J_y, J_u = self._backend.jacobian(y, u)
        return (self._matrix_free(y, u, 0) if J_y is None else J_y, self._matrix_free(y, u, 1) if J_u is None else J_u)

    def curvature(self, y: Array, u: Array, multiplier: Array) -> Curvature:
        """The Hessian of multiplier·R, as a function that applies it."""
        weights = self._on_all_rows(multiplier)
        if self.derivatives == "ufl":
            yy, yu, uu = self._backend.second_derivatives(y, u, weights)
            uy = yu.T
            return lambda dy, du: (yy @ dy + yu @ du, uy @ dy + uu @ du)

        def apply(dy: Array, du: Array) -> tuple[Array, Array]:
            if dy.ndim == 1:
                return tuple(self._backend.second_action(y, u, weights, dy, du))
            first, second = zip(*(apply(*pair) for pair in zip(dy.T, du.T, strict=True)), strict=True)
            return np.column_stack(first), np.column_stack(second)

        return apply

    def solve(self, y: Array, guess: Array | None = None) -> Array:
        """The state for the parameter ``y``. Raises :class:`SolveError` if the solve fails."""
        u = (self.initial_state if guess is None else guess).copy()
        if self._is_form or self._forward is not None:
            return self._backend.solve(y, u)

        def filled(values: Array) -> Array:
            u[self.free] = values
            return u.copy()

        def jacobian(values: Array) -> tuple[Operator, sp.csr_matrix]:
            return self._square_jacobian(y, filled(values))

        def residual(values: Array) -> Array:
            return self.residual(y, filled(values))

        try:
            return filled(
                newton_solve(residual, jacobian, u[self.free], self._options.parameters, self._options.prefix)
            )
        except fd.ConvergenceError as error:
            raise SolveError(f"a solve inside the residual failed: {error}") from None

    def solution(self, y: Array, guess: Array | None = None, source: Array | None = None) -> SteadySolution:
        try:
            guess = self.initial_state if guess is None else guess
            return SteadySolution(self._equation, y, guess, source, self.curvature)
        except fd.ConvergenceError as error:
            raise SolveError(f"a solve inside the residual failed: {error}") from None

    def on_free_columns(self, J_u: Operator) -> Operator:
        """The square part of J_u."""
        if sp.issparse(J_u):
            return J_u[:, self.free]
        return LinearOperator(
            (len(self.free),) * 2,
            matvec=lambda v: J_u @ self._on_all_rows(v.ravel()),
            rmatvec=lambda w: (J_u.T @ w.ravel())[self.free],
            dtype=float,
        )

    @no_annotations
    def _connect(self) -> None:
        space = self.state_space
        self._private = private = Private(self._F, self.unknowns, self.state, space)
        variables, boundary = private.variables, Boundary(self.bcs, private, space)
        #: The degrees of freedom of the state with and without a Dirichlet condition.
        self.fixed, self.free = boundary.fixed, boundary.free
        self.initial_state = boundary.imposed(None, space.gather(self.state))
        variables.state.set(self.initial_state)
        form = private.of(self._F) if self._is_form else None
        if form is not None:
            require_used(self.unknowns, variables, [form, *boundary.expressions])
        plain = form is not None and is_plain(form)
        self.derivatives = self._wanted or ("ufl" if plain else "pyadjoint")
        require_choice("source of derivatives", self.derivatives, ("ufl", "pyadjoint"))
        if self.derivatives == "ufl" and not plain:
            raise InputError("derivatives='ufl' needs a plain form; this residual needs derivatives='pyadjoint'")
        options, forward = self._options.rewritten(private.of), None
        if self._forward is not None:
            given = self.unknowns.as_given([item.function for item in variables.items])
            forward = partial(self._forward, given, variables.state.function)
        self._equation: Equation
        if self.derivatives == "ufl":
            self._equation = equation = FormEquation(form, variables, boundary, options, forward)
            backend = _Backend(FormResidual(form, variables, self.free), lambda y, guess: equation.solve(y, guess)[0])
        else:
            solver = CollectiveSolver(form, variables, boundary.bcs, options, forward)
            backend = _Backend(self._taped(form, boundary), solver)
            self._equation = TapedEquation(
                space, boundary, self.residual, self._taped_block, self._square_jacobian, self.solve
            )
        self._backend = backend

    def _taped(self, form: Any, boundary: Boundary) -> TapedResidual:
        variables = self._private.variables
        first = variables.items[0]
        if self.unknowns.listed or not self.unknowns.one_field or first.space.mesh is not self.state_space.mesh:
            raise InputError("a taped residual takes one scalar field: several unknowns or numbers need a plain form")
        if first.lift is not None or boundary.moving or self._options.nullspace is not None:
            raise InputError("another mesh, an unknown Dirichlet value and a nullspace each need a plain form")
        ours = first.function, variables.state.function

        def of_form(*fields: fd.Function) -> Any:
            return ufl.replace(form, dict(zip(ours, fields, strict=True)))

        with progress("recording the tape", None, self.comm.rank == 0):
            fields = ours[0].copy(deepcopy=True), ours[1].copy(deepcopy=True)
            return TapedResidual(
                of_form if self._is_form else self._F, fields, (first.space, self.state_space), self.free
            )

    def _taped_block(self, block: int, y: Array, u: Array) -> Operator:
        matrix = self._backend.sparse_block(y, u, block)
        return self._matrix_free(y, u, block) if matrix is None else matrix

    def _square_jacobian(self, y: Array, u: Array) -> tuple[Operator, sp.csr_matrix]:
        J_u = self._taped_block(1, y, u)
        return self.on_free_columns(J_u), sparse_part(J_u)[:, self.free]

    def _on_all_rows(self, values: Array) -> Array:
        full = np.zeros(self.state_space.size)
        full[self.free] = values
        return full

    def _matrix_free(self, y: Array, u: Array, block: int) -> MatrixFree:
        return MatrixFree(
            (len(self.free), len((y, u)[block])),
            lambda v: self._backend.tangent(y, u, block, v),
            lambda w: self._backend.adjoint(y, u, self._on_all_rows(w))[block],
            partial(self._backend.lumped, y, u, block),
        )


class _Backend:
    """What a relay can call: the methods of the ``source`` of derivatives, and ``solve``."""

    def __init__(self, source: FormResidual | TapedResidual, solve: Callable[[Array, Array], Array]) -> None:
        self._source, self.solve = source, solve

    def __getattr__(self, name: str) -> Any:
        return getattr(self._source, name)
