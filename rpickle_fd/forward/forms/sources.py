"""Sources that are already assembled, such as those of point wells: Cofunctions, each times a weight."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations

from rpickle_fd.forward.spaces.space import owned_values
from rpickle_fd.runtime.arrays import Array
from .expressions import scalar_derivative, terminals, terms_of
from .variables import Variable


@dataclass(frozen=True, eq=False)
class AssembledSources:
    """The sum Σ weight · cofunction over ``terms``. A weight is an expression in Constants and numbers in "R"."""

    terms: Sequence[tuple[Any, fd.Cofunction]]

    def __bool__(self) -> bool:
        return bool(self.terms)

    def values(self) -> Array:
        """Return this rank's rows of the sum, for the weights as they stand."""
        terms = [evaluate_scalar(weight, _mesh(each)) * owned_values(each) for weight, each in self.terms]
        return np.sum(terms, axis=0)

    def weight_of(self, variable: Variable) -> float:
        """Return the current weight of a variable that is one of the Cofunctions."""
        return sum(evaluate_scalar(weight, _mesh(each)) for weight, each in self.terms if each is variable.function)

    def derivative(self, variable: Variable) -> "AssembledSources":
        """Return the derivative of the sum by a number in its weights."""
        terms = [(weight, cofunction) for weight, cofunction in self.terms if variable.function in terminals(weight)]
        return AssembledSources([(scalar_derivative(weight, variable.function), each) for weight, each in terms])


def split_sources(form: Any) -> tuple[ufl.Form, AssembledSources]:
    """Return the integrals of a plain form, and its assembled sources."""
    # UFL gathers the integrals of a sum in its first term, with a weight of 1.
    (_, integrals), *sources = terms_of(form)
    return integrals, AssembledSources(sources)


@no_annotations
def evaluate_scalar(weight: Any, mesh: Any) -> float:
    """Return the value of an expression in Constants and numbers in "R".

    Python's arithmetic is quick, but raises where C's gives an infinity that may not matter. The expression is then
    assembled on ``mesh``.
    """
    if isinstance(weight, fd.Constant | fd.Function | ufl.classes.RealValue):
        return float(weight)
    values = {each: each.dat.data_ro.reshape(each.ufl_shape).tolist() for each in terminals(weight)}
    numbers = {each: ufl.as_tensor(value) if each.ufl_shape else value for each, value in values.items()}
    try:
        return float(ufl.replace(weight, numbers)(()))
    except (ArithmeticError, TypeError, ValueError):
        measure = fd.dx(mesh, degree=0)
        return fd.assemble(weight * measure) / fd.assemble(fd.Constant(1.0) * measure)


def _mesh(cofunction: fd.Cofunction) -> Any:
    return cofunction.function_space().subspaces[0].mesh()
