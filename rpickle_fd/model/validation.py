"""Refuses, with the reason, a model that cannot be inverted."""

from typing import Any

import firedrake as fd
import ufl
from ufl.algorithms import extract_coefficients

from ..errors import InputError


def require_fields(parameter: Any, state: Any) -> None:
    for name, field in (("parameter", parameter), ("state", state)):
        if not isinstance(field, fd.Function):
            raise InputError(f"the {name} must be a firedrake Function, not {type(field).__name__}")
    if parameter is state:
        raise InputError("the parameter and the state are the same Function")
    if parameter.ufl_shape:
        raise InputError(f"the parameter must be one scalar field, but it has shape {parameter.ufl_shape}")
    if any(sub.mesh() is not parameter.function_space().mesh() for sub in state.function_space().subspaces):
        raise InputError("the parameter and the state must be on the same mesh")


def require_form(F: Any, parameter: fd.Function, state: fd.Function) -> None:
    if isinstance(F, ufl.equation.Equation):
        raise InputError("pass the residual F itself, not the equation F == 0 or a == L")
    if not isinstance(F, ufl.BaseForm):
        raise InputError(f"the residual must be a UFL form or a function of (y, u), not {type(F).__name__}")
    if len(F.arguments()) != 1:
        raise InputError(
            f"the residual must have one test function and no trial function, but it has {len(F.arguments())} "
            "arguments: write it in the state Function, as for solve(F == 0, u)"
        )
    if F.arguments()[0].function_space() != state.function_space():
        raise InputError("the residual's test function is not in the state's space")
    used = extract_coefficients(F)
    for name, field in (("parameter", parameter), ("state", state)):
        if field not in used:
            hint = ": take its parts with split(), not sub() or subfunctions" if len(field.dat) > 1 else ""
            raise InputError(f"the form does not contain the {name}{hint}")
    if len(state.dat) > 1 and any(part.dat is dat for part in used if hasattr(part, "dat") for dat in state.dat):
        raise InputError("the form takes parts of the state with sub() or subfunctions: use split()")


def checked_bcs(bcs: Any, parameter: fd.Function, state: fd.Function) -> list[fd.DirichletBC]:
    conditions = [] if bcs is None else list(bcs) if isinstance(bcs, list | tuple) else [bcs]
    for bc in conditions:
        if not isinstance(bc, fd.DirichletBC):
            raise InputError(f"only DirichletBC is supported, not {type(bc).__name__}: put other conditions in F")
        V = bc.function_space()
        while V.parent is not None:
            V = V.parent
        if state.function_space() != V:
            raise InputError("a boundary condition is not on the state's space")
        value = bc._original_arg
        if isinstance(value, ufl.core.expr.Expr) and {parameter, state} & set(extract_coefficients(value)):
            raise InputError("a DirichletBC whose value depends on the unknowns is not supported: impose it weakly")
    return conditions
