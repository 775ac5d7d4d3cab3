"""Checks the arguments of a model, and refuses with the reason one that cannot be inverted."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike
from petsctools import flatten_parameters
from ufl.corealg.traversal import unique_pre_traversal

from rpickle_fd.forward.equations.solver_options import SolverOptions
from rpickle_fd.forward.forms.expressions import contains_function, terminals
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import USE_SIMULATION, InputError


def require_state(state: Any, parameter: Any) -> None:
    """Refuse a ``state`` that is not a Function, or that is also an unknown."""
    if not isinstance(state, fd.Function):
        raise InputError(f"the state must be a firedrake Function, not {type(state).__name__}")
    if any(unknown is state for unknown in (parameter if isinstance(parameter, list | tuple) else [parameter])):
        raise InputError("the parameter and the state are the same Function: make a Function for each")


def checked_form(F: Any, state: fd.Function) -> Any:
    """Return the residual of a form, or of an equation ``F == 0`` or ``a == L``, if it is a 1-form in ``state``."""
    _require_no_time_derivative(F.lhs if isinstance(F, ufl.equation.Equation) else F)
    if isinstance(F, ufl.equation.Equation):
        left = F.lhs
        right = F.rhs
        if isinstance(left, fd.matrix.MatrixBase):
            raise InputError("an assembled matrix no longer depends on the unknowns: give the form")
        if len(left.arguments()) == 2 and left.arguments()[1].function_space() == state.function_space():
            left = fd.action(left, state)
        F = left
        if isinstance(right, ufl.BaseForm):
            F = left - right if isinstance(right, ufl.Form) else ufl.FormSum((left, 1), (right, -1))
        if not isinstance(right, ufl.BaseForm) and right != 0:
            raise InputError("the right side of the equation must be a form or 0")
    if not isinstance(F, ufl.BaseForm):
        raise InputError(
            f"the residual must be a UFL form, or for a Model a function of (y, u), not {type(F).__name__}. "
            f"{USE_SIMULATION}"
        )
    if len(F.arguments()) != 1:
        raise InputError(
            f"the residual must have one test function and no trial function, but it has {len(F.arguments())} "
            "arguments: write it in the state Function, or as a == L"
        )
    if F.arguments()[0].function_space() != state.function_space():
        raise InputError("the residual's test function is not in the state's space: make it in that space")
    used = terminals(F)
    if len(state.dat) > 1 and any(part.dat is dat for part in used if hasattr(part, "dat") for dat in state.dat):
        raise InputError("the form takes parts of the state with sub() or subfunctions: use split()")
    if state not in used:
        raise InputError("the form does not contain the state: give the Function that the form is written in")
    return F


def require_residual_function(F: Any) -> None:
    """Refuse a function that cannot be called as ``F(y, u)``."""
    try:
        inspect.signature(F).bind(None, None)
    except TypeError:
        raise InputError(
            f"the residual must be a form or a function of (y, u), and this {type(F).__name__} does not take those. "
            f"{USE_SIMULATION}"
        ) from None


def checked_times(given: ArrayLike, fewest: int, meaning: str) -> Array:
    """Return at least ``fewest`` strictly rising times as an array. ``meaning`` describes them in the error."""
    try:
        times = np.array(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"times must be an array of numbers: {error}") from None
    if times.ndim != 1 or len(times) < fewest or not np.isfinite(times).all() or (np.diff(times) <= 0).any():
        raise InputError(f"times must be {meaning}, strictly rising")
    return times


def checked_options(
    F: Any, state: Any, parameters: Mapping[str, Any] | None, prefix: str | None, *nullspaces: Any
) -> SolverOptions:
    """Return the solver options for the equation ``F``. The parameters are copied, as a solver's are."""
    options = SolverOptions(flatten_parameters(dict(parameters or {})), prefix, *nullspaces)
    if not isinstance(F, ufl.equation.Equation) or len(F.lhs.arguments()) != 2:
        return options
    lagged = isinstance(state, fd.Function) and (contains_function(F.lhs, state) or contains_function(F.rhs, state))
    return replace(options, one_step=not lagged, lagged=lagged)


def checked_bcs(bcs: Any, state: fd.Function) -> list[fd.DirichletBC]:
    """Return ``bcs`` as a list, if each is a ``DirichletBC`` on the state's space whose value can be read."""
    conditions = [] if bcs is None else list(bcs) if isinstance(bcs, list | tuple) else [bcs]
    for bc in conditions:
        if not isinstance(bc, fd.DirichletBC):
            raise InputError(f"only DirichletBC is supported, not {type(bc).__name__}: put other conditions in F")
        if type(bc).function_arg is not fd.DirichletBC.function_arg:
            raise InputError(f"a {type(bc).__name__} computes its own value, which cannot be read: give an expression")
        V = bc.function_space()
        while V.parent is not None:
            V = V.parent
        if state.function_space() != V:
            raise InputError(
                "a boundary condition is not on the state's space: make it on that or on a part from sub()"
            )
    return conditions


def _require_no_time_derivative(F: Any) -> None:
    """Refuse a form with Irksome's ``Dt``, which is known by its name so that Irksome need not be imported."""
    integrals = F.integrals() if isinstance(F, ufl.Form) else ()
    nodes = (node for integral in integrals for node in unique_pre_traversal(integral.integrand()))
    if any(type(node).__name__ == "TimeDerivative" for node in nodes):
        raise InputError(f"a form with Dt is for Irksome's stepper to solve. {USE_SIMULATION}")
