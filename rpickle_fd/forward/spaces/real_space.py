"""Interpolation that also works into "R", as Firedrake's does not."""

from collections.abc import Callable
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from rpickle_fd.runtime.errors import InputError
from .elements import is_real

NOT_UNIFORM = 'a number in "R" cannot be set to what varies in space: write an equation for it, such as one for a mean'


@no_annotations
def interpolate_into(function: fd.Function, expression: Any) -> fd.Function:
    """Do ``function.interpolate(expression)``. A number in "R" takes only a uniform expression. Collective."""
    if not is_real(function.ufl_element()):
        return function.interpolate(expression)
    mesh = function.function_space().mesh()
    in_cells = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(expression)
    values = np.concatenate(mesh.comm.allgather(np.unique(in_cells.dat.data_ro)))
    if not np.allclose(values, values[0], rtol=1e-12, atol=0, equal_nan=True):
        raise InputError(NOT_UNIFORM)
    function.dat.data_wo[:] = values[0]
    return function


def make_interpolator(function: fd.Function, expression: Any) -> Callable[[], object]:
    """Return a function that interpolates ``expression`` into ``function`` without repeating the set-up."""
    if is_real(function.ufl_element()):
        return partial(interpolate_into, function, expression)
    kept = fd.get_interpolator(fd.interpolate(expression, function.function_space()))
    return partial(kept.assemble, tensor=function)
