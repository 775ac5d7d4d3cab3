"""Classifies finite elements by their degrees of freedom."""

from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
from FIAT.functional import PointEvaluation
from finat.element_factory import create_element

_LAGRANGE_FAMILIES = {"Lagrange", "Discontinuous Lagrange", "Q", "DQ", "Crouzeix-Raviart"}
#: Families that have values at their own points, but not throughout a cell.
_PARTIAL_FAMILIES = {"HDiv Trace", "Quadrature", "Boundary Quadrature"}


def scalar_element(element: Any) -> Any:
    """Return the element of one component of a vector or tensor element, or else ``element`` itself."""
    return element.sub_elements[0] if isinstance(element, fd.VectorElement | fd.TensorElement) else element


def is_real(element: Any) -> bool:
    """Return whether ``element`` is that of "R": one value for the whole mesh."""
    return bool(element.family() == "Real")


def is_vertically_constant(element: Any) -> bool:
    """Return whether ``element`` has one value for each column of an extruded mesh, as with ``vfamily="R"``."""
    return any(is_real(factor) for factor in factors(element)[1:])


def is_lagrange(element: Any) -> bool:
    """Return whether ``element`` is a Lagrange or Crouzeix-Raviart element of point values, or a product of those."""
    return all(
        factor.family() in _LAGRANGE_FAMILIES and "integral" not in str(factor.variant()) for factor in factors(element)
    )


def is_nodal(element: Any) -> bool:
    """Return whether every degree of freedom of ``element`` is the field's value at a point."""
    return all(is_real(factor) or is_lagrange(factor) or _has_point_basis(factor) for factor in factors(element))


def factors(element: Any) -> list[Any]:
    """Return the scalar elements whose tensor product ``element`` is, or else its one scalar element."""
    element = scalar_element(element)
    if isinstance(element, fd.TensorProductElement):
        return [factor for each in element.factor_elements for factor in factors(each)]
    return [element]


@cache
def _has_point_basis(element: Any) -> bool:
    """Return whether the basis of ``element`` is dual to point evaluations.

    Point evaluations alone are not enough: those of an enriched element, such as MINI, are not dual to its basis.
    """
    if element.reference_value_shape or element.family() in _PARTIAL_FAMILIES:
        return False
    try:
        reference = create_element(element).fiat_equivalent
        functionals = reference.dual_basis()
    except NotImplementedError:
        return False
    if not all(isinstance(functional, PointEvaluation) for functional in functionals):
        return False
    points = [point for functional in functionals for point in functional.get_point_dict()]
    (values,) = reference.tabulate(0, points).values()
    return isinstance(values, np.ndarray) and np.allclose(values, np.eye(len(points)), atol=1e-9)
