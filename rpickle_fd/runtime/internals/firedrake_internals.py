"""Every use of Firedrake's private names. Each was checked against the source of the version that we install."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import firedrake as fd
from firedrake import dmhooks

from rpickle_fd.supported_versions import using_firedrake_internals


@using_firedrake_internals()
def condition_value(bc: fd.DirichletBC) -> Any:
    """Return the expression that ``bc`` imposes. Its ``function_arg`` gives only the interpolant."""
    update = getattr(bc, "_function_arg_update", None)
    if update is None:
        # Only a condition on an expression has the attribute, so its absence must not hide that it was renamed.
        if "_function_arg_update" not in fd.DirichletBC.function_arg.fget.__code__.co_names:
            raise AttributeError("DirichletBC has no _function_arg_update")
        return bc.function_arg
    if isinstance(update, partial):
        return update.func.__self__.operand  # type: ignore[attr-defined]
    return update.__self__.source


@using_firedrake_internals()
def basis_vectors(basis: fd.VectorSpaceBasis) -> list[Any]:
    """Return the Functions of a nullspace ``basis``, and the number 1 if it holds the constants."""
    return [*basis._vecs, 1.0] if basis._constant else list(basis._vecs)


class SolverParts:
    """The arguments that a variational solver was made from. ``callbacks`` names the callbacks that it has."""

    @using_firedrake_internals()
    def __init__(self, solver: Any) -> None:
        context = solver._ctx
        self.problem = solver._problem
        self.nullspace = context._nullspace
        self.transpose_nullspace = context._nullspace_T
        self.near_nullspace = context._near_nullspace
        self.appctx = dict(context.appctx)
        hooks = [f"{when}_{what}_callback" for when in ("pre", "post") for what in ("function", "jacobian")]
        self.callbacks = [name for name in hooks if getattr(context, f"_{name}") is not None]


@using_firedrake_internals()
def covariance_class(name: str) -> Any:
    """Return Firedrake's covariance operator class of this ``name``, or one with no instances if none was imported.

    Importing ``firedrake.adjoint`` would replace the user's working tape.
    """
    module = sys.modules.get("firedrake.adjoint.covariance_operator")
    return type(name, (), {}) if module is None else getattr(module, name)


@using_firedrake_internals()
def autoregressive_parts(covariance: Any) -> tuple[Any, tuple[Any, ...], Any]:
    """Return the diffusion form, its conditions and the weight of an ``AutoregressiveCovariance``.

    With m = 0 there is no form, and the weight is the standard deviation.
    """
    if not covariance.iterations:
        return None, (), covariance.stddev
    problem = covariance.solver._problem
    return problem.J, tuple(problem.bcs), covariance._weight


@contextmanager
def ready_to_solve(solver: Any) -> Iterator[None]:
    """Set up a context in which a variational solver's KSP can be called directly, with any preconditioner."""
    with using_firedrake_internals():
        context = solver._ctx
    with solver.inserted_options(), dmhooks.add_hooks(solver.snes.getDM(), solver, appctx=context):
        yield


@using_firedrake_internals()
def free_matrices(solver: Any) -> None:
    """Destroy the matrices of a solver that is done with, which the assembler cached on its form would keep."""
    for matrix in (solver._ctx._jac, solver._ctx._pjac):
        matrix.petscmat.destroy()
