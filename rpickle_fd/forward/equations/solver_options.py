"""The user's options for solving the PDE."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import ufl
from firedrake.solving_utils import set_defaults
from ufl.algorithms import expand_derivatives

from rpickle_fd.forward.forms.expressions import contains_function, terms_of
from rpickle_fd.runtime.errors import InputError
from rpickle_fd.runtime.internals.firedrake_internals import SolverParts
from rpickle_fd.runtime.petsc_options import forward_solver_options

#: What a solver adds to its own ``appctx``.
SOLVER_APPCTX_KEYS = ("state", "form_compiler_parameters")


@dataclass(frozen=True)
class SolverOptions:
    """The arguments of Firedrake's solvers. ``J`` and ``Jp`` serve Newton's method and the preconditioner only.

    Attributes:
        one_step: whether the problem was posed as ``a == L``, for which Firedrake takes one step by default.
        lagged: true instead if a or L holds the state, so that one step is not a solution.
    """

    parameters: Mapping[str, Any] | None = None
    prefix: str | None = None
    nullspace: Any = None
    transpose_nullspace: Any = None
    near_nullspace: Any = None
    appctx: Mapping[str, Any] | None = None
    J: Any = None
    Jp: Any = None
    one_step: bool = False
    lagged: bool = False

    def __post_init__(self) -> None:
        for name in ("nullspace", "transpose_nullspace", "near_nullspace"):
            if not isinstance(getattr(self, name), fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis | None):
                raise InputError(f"{name} must be a VectorSpaceBasis or a MixedVectorSpaceBasis")
        if str(self.given.get("snes_type", "")).startswith("vi"):
            raise InputError(
                f"snes_type '{self.given['snes_type']}' solves with bounds, which are an argument of solve and "
                "cannot be read or differentiated: write the constraint into the form, as with a penalty"
            )

    @classmethod
    def of_solver(cls, solver: Any) -> "SolverOptions":
        """Return the options of a variational solver. Firedrake's defaults are left out, so that ours apply."""
        parts = SolverParts(solver)
        if parts.callbacks:
            raise InputError(
                f"the solver's {parts.callbacks[0]} would act on your Functions, not on the model's copies: write "
                "what it does into the form, or for a Model use forward="
            )
        J = parts.problem.J
        defaults = set_defaults(
            {},
            J.arguments(),
            ksp_defaults=solver.DEFAULT_KSP_PARAMETERS,
            snes_defaults=solver.DEFAULT_SNES_PARAMETERS,
        )
        if isinstance(J, fd.MatrixBase):
            defaults |= {"mat_type": "aij", "pmat_type": "aij"}
        changed = [key for key, value in solver.parameters.items() if key not in defaults or defaults[key] != value]
        # A change to the nonlinear or to the linear solver keeps all the options of that solver.
        kinds = {key.startswith("snes_") for key in changed}
        linear = isinstance(solver, fd.LinearVariationalSolver)
        lagged = linear and _holds_lagged_state(parts.problem)
        return cls(
            parameters={key: value for key, value in solver.parameters.items() if key.startswith("snes_") in kinds},
            nullspace=parts.nullspace,
            transpose_nullspace=parts.transpose_nullspace,
            near_nullspace=parts.near_nullspace,
            appctx={key: value for key, value in parts.appctx.items() if key not in SOLVER_APPCTX_KEYS},
            J=expand_derivatives(J) if isinstance(J, ufl.FormSum) else J,  # That drops the Cofunctions' terms.
            Jp=parts.problem.Jp,
            one_step=linear and not lagged,
            lagged=lagged,
        )

    @cached_property
    def given(self) -> dict[str, Any]:
        """Return the PETSc options that the user gave, in ``parameters`` or on the command line."""
        return forward_solver_options(self.parameters, self.prefix)

    @property
    def linear(self) -> dict[str, Any]:
        """Return the given options of the linear solver."""
        return {key: value for key, value in self.given.items() if not key.startswith("snes_")}

    @property
    def factored(self) -> bool:
        """Return whether the preconditioner is a factorization, which is the default."""
        return self.linear.get("pc_type", "lu") in ("lu", "cholesky")

    @property
    def expressions(self) -> list[Any]:
        """Return the forms and expressions among the options."""
        return [value for value in (self.J, self.Jp, *(self.appctx or {}).values()) if _is_symbolic(value)]

    def overridden(self, parameters: Mapping[str, Any] | None, prefix: str | None) -> "SolverOptions":
        """Return these options with other ``parameters``, if any are given, and with ``prefix`` if they have none."""
        return dataclasses.replace(self, parameters=parameters or self.parameters, prefix=self.prefix or prefix)

    def rewritten(self, rewrite: Callable[[Any], Any]) -> "SolverOptions":
        """Return these options with ``rewrite`` applied to every form and expression."""

        def new(value: Any) -> Any:
            return rewrite(value) if _is_symbolic(value) else value

        appctx = {key: new(value) for key, value in (self.appctx or {}).items()}
        return dataclasses.replace(self, appctx=appctx, J=new(self.J), Jp=new(self.Jp))

    def keywords(self, parameters: Mapping[str, Any] | None) -> dict[str, Any]:
        """Return the keyword arguments for one of Firedrake's solvers, with these ``parameters``."""
        shared = {name: getattr(self, name) for name in ("nullspace", "transpose_nullspace", "near_nullspace")}
        own = {"solver_parameters": dict(parameters or {}), "appctx": dict(self.appctx or {})}
        return shared | own | {"options_prefix": self.prefix}


def problem_of_solver(solver: Any) -> tuple[Any, fd.Function, Any]:
    """Return a solver's residual, with the form compiler's options in its integrals, its state and its conditions."""
    problem = SolverParts(solver).problem
    if problem.restrict:
        raise InputError("a problem with restrict=True is not supported: build the solver without it")
    return with_compiler_options(problem.F, problem.form_compiler_parameters), problem.u, problem.bcs


def with_compiler_options(form: Any, options: Mapping[str, Any] | None) -> Any:
    """Return ``form`` with these ``form_compiler_parameters`` in its integrals."""
    options = {key: value for key, value in (options or {}).items() if key != "scalar_type"}
    if options and isinstance(form, ufl.FormSum):
        return ufl.FormSum(*((with_compiler_options(part, options), weight) for weight, part in terms_of(form)))
    if not options or not isinstance(form, ufl.Form):
        return form
    return ufl.Form([each.reconstruct(metadata={**options, **each.metadata()}) for each in form.integrals()])


def _holds_lagged_state(problem: Any) -> bool:
    """Return whether a or L of a linear problem holds the state. The problem keeps only a, and a(u) − L."""

    def with_state(form: Any) -> int:
        integrals = [each for _, part in terms_of(form) if isinstance(part, ufl.Form) for each in part.integrals()]
        return sum(contains_function(each.integrand(), problem.u) for each in integrals)

    is_assembled = isinstance(problem.J, fd.MatrixBase)
    operator = fd.LinearVariationalProblem.compute_bc_lifting(problem.J, problem.u)
    return (not is_assembled and with_state(problem.J) > 0) or with_state(problem.F) > with_state(operator)


def _is_symbolic(value: Any) -> bool:
    return isinstance(value, ufl.Form | ufl.FormSum | ufl.core.expr.Expr)
