"""The user's PDE behind one interface, whichever source gives its derivatives."""

import copy
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from pyadjoint import no_annotations
from scipy.sparse.linalg import LinearOperator

from ..arrays import Array, Operator
from ..errors import InputError, SolveError, require_choice
from ..options import given_options
from ..parallel.relay import Relay
from ..parallel.team import Team
from .equation import Equation, FormEquation, TapedEquation, is_linear
from .forms import FormResidual, is_plain
from .forward import CollectiveSolver, form_solver, newton_solve, retrying_solver
from .solution import Curvature, Solution
from .space import Space
from .tape import TapedResidual
from .validation import checked_bcs, require_fields, require_form


class Model:
    """A PDE ``F(u, y; v) == 0`` with an unknown parameter field y and state u.

    The model works on copies, so ``parameter`` and ``state`` are never changed. The value of ``state`` is
    the initial guess of nonlinear forward solves.

    Args:
        F: the residual form, as for ``solve``; or a function ``F(y, u)`` that pyadjoint can tape and that
            returns a 1-form or a Cofunction.
        parameter: y, a scalar Function.
        state: u, a Function, which may be vector-valued or mixed.
        bcs: strong ``DirichletBC`` conditions. Their rows are left out of the residual.
        derivatives: ``"ufl"``, the default for a plain form, or ``"pyadjoint"``.
        solver_parameters, options_prefix: for the forward solves, as for ``solve``.
        forward: a function ``forward(y, u)`` that solves for u in place, to use instead of our solver.

    The methods take and give arrays in the order of ``parameter_space`` and ``state_space``.
    """

    @no_annotations
    def __init__(
        self,
        F: Any,
        parameter: fd.Function,
        state: fd.Function,
        bcs: Any = None,
        *,
        derivatives: str | None = None,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        forward: Callable[[fd.Function, fd.Function], object] | None = None,
    ) -> None:
        require_fields(parameter, state)
        self.parameter, self.state = parameter, state
        self.parameter_space, self.state_space = Space(parameter.function_space()), Space(state.function_space())
        if not self.parameter_space.nodal:
            raise InputError("the parameter needs a Lagrange element (CG or DG): its prior is one of point values")
        self.bcs = checked_bcs(bcs, parameter, state)
        self._is_form = not callable(F) or isinstance(F, ufl.BaseForm | ufl.core.expr.Expr)
        if self._is_form:
            require_form(F, parameter, state)
        plain = self._is_form and is_plain(F)
        self.derivatives = derivatives or ("ufl" if plain else "pyadjoint")
        require_choice("source of derivatives", self.derivatives, ("ufl", "pyadjoint"))
        if self.derivatives == "ufl" and not plain:
            raise InputError("derivatives='ufl' needs a plain form; this residual needs derivatives='pyadjoint'")
        self._F, self._forward = F, forward
        self._solver_parameters, self._options_prefix = solver_parameters, options_prefix
        self._connect()

    def reconnected(self, solver_parameters: Mapping[str, Any] | None, options_prefix: str | None) -> "Model":
        """A copy that reads the form's other coefficients afresh, with these forward options if there are any."""
        model = copy.copy(self)
        model._solver_parameters = solver_parameters or self._solver_parameters
        model._options_prefix = self._options_prefix or options_prefix
        model._connect()
        return model

    @property
    def factored(self) -> bool:
        """Whether the PDE's Jacobian is factored, which it is unless the options name another preconditioner."""
        return given_options(self._solver_parameters, self._options_prefix).get("pc_type", "lu") in ("lu", "cholesky")

    def team(self, ensemble: fd.Ensemble | None) -> Team:
        """The ranks that share work on this model, each by itself."""
        return Team(self.state_space.comm, ensemble, self._relay)

    def members(self, ensemble: fd.Ensemble | None) -> Team:
        """The same ranks, with those that share a mesh working as one, as :meth:`solution` needs."""
        return Team(self.state_space.comm, ensemble, whole_meshes=True)

    def residual(self, y: Array, u: Array) -> Array:
        """R(y, u), without the rows of the Dirichlet conditions."""
        return self._relay.call("residual", y, u)

    def jacobian(self, y: Array, u: Array) -> tuple[Operator, Operator]:
        """J_y and J_u: sparse matrices, or operators where a taped residual's are not sparse."""
        J_y, J_u = self._relay.call("jacobian", y, u)
        return (self._matrix_free(y, u, 0) if J_y is None else J_y, self._matrix_free(y, u, 1) if J_u is None else J_u)

    def curvature(self, y: Array, u: Array, multiplier: Array) -> Curvature:
        """The Hessian of multiplier·R, as a function that applies it."""
        weights = self._on_all_rows(multiplier)
        if self.derivatives == "ufl":
            yy, yu, uu = self._relay.call("second_derivatives", y, u, weights)
            uy = yu.T
            return lambda dy, du: (yy @ dy + yu @ du, uy @ dy + uu @ du)

        def apply(dy: Array, du: Array) -> tuple[Array, Array]:
            if dy.ndim == 1:
                return tuple(self._relay.call("second_action", y, u, weights, dy, du))
            first, second = zip(*(apply(*pair) for pair in zip(dy.T, du.T, strict=True)), strict=True)
            return np.column_stack(first), np.column_stack(second)

        return apply

    def solve(self, y: Array, guess: Array | None = None) -> Array:
        """The state for the parameter ``y``. Raises :class:`SolveError` if the solve fails."""
        u = (self.initial_state if guess is None else guess).copy()
        if self._is_form or self._forward is not None:
            return self._relay.call("solve", y, u)

        def filled(values: Array) -> Array:
            u[self.free] = values
            return u.copy()

        def jacobian(values: Array) -> tuple[Operator, sp.csr_matrix]:
            return self._square_jacobian(y, filled(values))

        def residual(values: Array) -> Array:
            return self.residual(y, filled(values))

        try:
            return filled(newton_solve(residual, jacobian, u[self.free], self._solver_parameters, self._options_prefix))
        except fd.ConvergenceError as error:
            raise SolveError(f"a solve inside the residual failed: {error}") from None

    def solution(self, y: Array, guess: Array | None = None, source: Array | None = None) -> Solution:
        """The solution of R(y, u) = ``source``, with its derivatives. All the ranks of the mesh must ask together."""
        try:
            return Solution(self._equation, y, self.initial_state if guess is None else guess, source, self.curvature)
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
        low, high = (space.function(np.full(space.size, fill)) for fill in (0.0, 1.0))
        for bc in self.bcs:
            bc.apply(low)
            bc.apply(high)
        fixed = space.gather(low) == space.gather(high)
        if fixed.all():
            raise InputError("the boundary conditions fix every degree of freedom of the state: refine the mesh")
        #: The degrees of freedom of the state with and without a Dirichlet condition.
        self.fixed, self.free = np.flatnonzero(fixed), np.flatnonzero(~fixed)
        self.initial_state = np.where(fixed, space.gather(low), space.gather(self.state))
        backend = _Backend(self)
        self._relay = Relay(space.comm, backend)
        self._equation: Equation = backend.equation or TapedEquation(
            space, self.free, self.residual, partial(self._taped_block, 0), self._square_jacobian, self.solve
        )

    def _taped_block(self, block: int, y: Array, u: Array) -> Operator:
        matrix = self._relay.call("sparse_block", y, u, block)
        return self._matrix_free(y, u, block) if matrix is None else matrix

    def _square_jacobian(self, y: Array, u: Array) -> tuple[Operator, sp.csr_matrix]:
        J_u = self._taped_block(1, y, u)
        return self.on_free_columns(J_u), sparse_part(J_u)[:, self.free]

    def _on_all_rows(self, values: Array) -> Array:
        full = np.zeros(self.state_space.size)
        full[self.free] = values
        return full

    def _matrix_free(self, y: Array, u: Array, block: int) -> "MatrixFree":
        return MatrixFree(
            (len(self.free), len((y, u)[block])),
            lambda v: self._relay.call("tangent", y, u, block, v),
            lambda w: self._relay.call("adjoint", y, u, self._on_all_rows(w))[block],
            partial(self._relay.call, "lumped", y, u, block),
        )


class MatrixFree(LinearOperator):
    """A Jacobian known only through tangent-linear and adjoint sweeps."""

    def __init__(
        self,
        shape: tuple[int, int],
        tangent: Callable[[Array], Array],
        adjoint: Callable[[Array], Array],
        lumped: Callable[[], sp.csr_matrix],
    ) -> None:
        super().__init__(float, shape)
        self._tangent, self._transposed, self.lumped = tangent, adjoint, lumped

    def _matvec(self, v: Array) -> Array:
        return self._tangent(np.ravel(v).astype(float))

    def _rmatvec(self, w: Array) -> Array:
        return self._transposed(np.ravel(w).astype(float))


def sparse_part(jacobian: Operator) -> sp.csr_matrix:
    """A sparse Jacobian itself, or a sparse approximation of a matrix-free one."""
    return jacobian.lumped() if isinstance(jacobian, MatrixFree) else jacobian


class _Backend:
    """The collective operations of a model, on private copies of its functions."""

    def __init__(self, model: Model) -> None:
        self._spaces = (model.parameter_space, model.state_space)
        self._originals = (model.parameter, model.state)
        self._F, self._forward, self._bcs = model._F, model._forward, model.bcs
        self._options = (model._solver_parameters, model._options_prefix)
        fields = (model.parameter.copy(deepcopy=True), model.state_space.function(model.initial_state))
        self._source: FormResidual | TapedResidual
        self.equation: FormEquation | None = None
        if model.derivatives == "ufl":
            form = self._form_in(*fields)
            self._source = FormResidual(form, fields, self._spaces, model.free)
            # For a linear form, a solve with the user's options is one with the linear solver that they describe.
            users = self._forward or (given_options(*self._options) and not is_linear(form, fields[1]))
            self.equation = FormEquation(
                form,
                fields,
                self._spaces,
                self._bcs,
                model.free,
                self._options,
                self._run if users else None,
                self._run,
            )
        else:
            function = self._form_in if model._is_form else self._F
            self._source = TapedResidual(function, fields, self._spaces, model.free)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._source, name)

    def solve(self, y: Array, guess: Array) -> Array:
        return self._run(y, guess) if self.equation is None else self.equation.solve(y, guess)[0]

    def _run(self, y: Array, guess: Array) -> Array:
        return self._solver(y, guess)

    def _form_in(self, y: fd.Function, u: fd.Function) -> Any:
        return ufl.replace(self._F, dict(zip(self._originals, (y, u), strict=True)))

    @cached_property
    @no_annotations
    def _solver(self) -> CollectiveSolver:
        """The user's function, or Firedrake's solver."""
        y, u = (fd.Function(space.V) for space in self._spaces)
        run: Callable[[], Any]
        if self._forward:
            run = partial(self._forward, y, u)
        elif given_options(*self._options):
            run = form_solver(self._form_in(y, u), u, self._bcs, *self._options)
        else:
            run = retrying_solver(self._form_in(y, u), u, self._bcs)
        return CollectiveSolver(run, (y, u), self._spaces)
