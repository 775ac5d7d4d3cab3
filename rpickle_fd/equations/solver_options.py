"""What the user said about solving the PDE."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import ufl
from firedrake.solving_utils import set_defaults

from ..errors import InputError
from ..options import given_options


@dataclass(frozen=True)
class SolverOptions:
    """The arguments of Firedrake's solvers. ``J`` and ``Jp`` serve Newton's method and the preconditioner only."""

    parameters: Mapping[str, Any] | None = None
    prefix: str | None = None
    nullspace: Any = None
    transpose_nullspace: Any = None
    near_nullspace: Any = None
    appctx: Mapping[str, Any] | None = None
    J: Any = None
    Jp: Any = None

    def __post_init__(self) -> None:
        for name in ("nullspace", "transpose_nullspace", "near_nullspace"):
            if not isinstance(getattr(self, name), fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis | None):
                raise InputError(f"{name} must be a VectorSpaceBasis or a MixedVectorSpaceBasis")

    @classmethod
    def of_solver(cls, solver: Any) -> "SolverOptions":
        """Options that are only Firedrake's defaults are left out, so that ours apply."""
        context, problem = solver._ctx, solver._problem
        hooks = [f"{when}_{what}_callback" for when in ("pre", "post") for what in ("function", "jacobian")]
        if used := [name for name in hooks if getattr(context, f"_{name}") is not None]:
            raise InputError(f"the solver's {used[0]} would act on your Functions, not on our copies: use forward=")
        defaults = set_defaults(
            {},
            problem.J.arguments(),
            ksp_defaults=solver.DEFAULT_KSP_PARAMETERS,
            snes_defaults=solver.DEFAULT_SNES_PARAMETERS,
        )
        changed = [key for key, value in solver.parameters.items() if key not in defaults or defaults[key] != value]
        kinds = {key.startswith("snes_") for key in changed}
        parameters = {key: value for key, value in solver.parameters.items() if key.startswith("snes_") in kinds}
        own = ("state", "form_compiler_parameters")
        appctx = {key: value for key, value in context.appctx.items() if key not in own}
        spaces = context._nullspace, context._nullspace_T, context._near_nullspace
        return cls(parameters, None, *spaces, appctx, problem.J, problem.Jp)

    @property
    def given(self) -> dict[str, Any]:
        return given_options(self.parameters, self.prefix)

    @property
    def linear(self) -> dict[str, Any]:
        """The options of the linear solver."""
        return {key: value for key, value in self.given.items() if not key.startswith("snes_")}

    @property
    def factored(self) -> bool:
        return self.linear.get("pc_type", "lu") in ("lu", "cholesky")

    def overridden(self, parameters: Mapping[str, Any] | None, prefix: str | None) -> "SolverOptions":
        return dataclasses.replace(self, parameters=parameters or self.parameters, prefix=self.prefix or prefix)

    def rewritten(self, rewrite: Callable[[Any], Any]) -> "SolverOptions":
        """With ``rewrite`` applied to every form and expression."""

        def new(value: Any) -> Any:
            return rewrite(value) if isinstance(value, ufl.Form | ufl.core.expr.Expr) else value

        appctx = {key: new(value) for key, value in (self.appctx or {}).items()}
        return dataclasses.replace(self, appctx=appctx, J=new(self.J), Jp=new(self.Jp))

    def keywords(self, parameters: Mapping[str, Any] | None) -> dict[str, Any]:
        """For one of Firedrake's solvers."""
        shared = {name: getattr(self, name) for name in ("nullspace", "transpose_nullspace", "near_nullspace")}
        own = {"solver_parameters": dict(parameters or {}), "appctx": dict(self.appctx or {})}
        return shared | own | {"options_prefix": self.prefix}


def problem_of_solver(solver: Any) -> tuple[Any, fd.Function, Any]:
    """The residual, with the problem's options for the form compiler in its integrals; the state; the conditions."""
    if not isinstance(solver, fd.NonlinearVariationalSolver):
        raise InputError(f"from_solver needs a Nonlinear- or LinearVariationalSolver, not {type(solver).__name__}")
    problem = solver._problem
    if problem.restrict:
        raise InputError("a problem with restrict=True is not supported: build the solver without it")
    if isinstance(problem.J, fd.matrix.MatrixBase):
        raise InputError("an assembled matrix no longer depends on the unknowns: build the solver from forms")

    def with_options(form: Any) -> Any:
        if isinstance(form, ufl.FormSum):
            return ufl.FormSum(*zip(map(with_options, form.components()), form.weights(), strict=True))
        if not isinstance(form, ufl.Form) or not (options := problem.form_compiler_parameters):
            return form
        return ufl.Form([each.reconstruct(metadata={**options, **each.metadata()}) for each in form.integrals()])

    return with_options(problem.F), problem.u, problem.bcs
