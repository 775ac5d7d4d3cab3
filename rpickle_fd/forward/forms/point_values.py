"""Point values of a UFL expression, with first and second derivatives.

An expression is a pointwise function of its features: the components of Functions and of their gradients. Each feature
of a variable is a sparse matrix times its values, and UFL differentiates the pointwise function.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.classes import Coefficient, GeometricQuantity, Grad

from rpickle_fd.forward.spaces.points import MeshPoints, NodePoints
from rpickle_fd.runtime.arrays import Array
from .expressions import scalar_derivative, tensor_from
from .variables import Variable

#: The name of an array on which the values depend.
Key = TypeVar("Key", bound=Hashable)


@dataclass(frozen=True, eq=False)
class _Feature(Generic[Key]):
    """One scalar feature. ``holder`` has its value at each point: the sum of ``matrices``, each times its array."""

    holder: fd.Function
    matrices: Mapping[Key, sp.csr_matrix]

    def evaluate(self, arrays: Mapping[Key, Array]) -> Any:
        """Return the feature at each point. An array that is missing counts as zero."""
        return sum(matrix @ arrays[key] for key, matrix in self.matrices.items() if key in arrays)


class PointValues(Generic[Key]):
    """The values of a scalar expression at some points, as a function of named arrays.

    Args:
        expression: a scalar UFL expression.
        points: where it is evaluated.
        variables: the variables in it. Its other Functions are evaluated once.
        spread: turns a matrix that acts on a variable into matrices that act on the named arrays.
        by_point: a value at each point for some Constants.
    """

    @no_annotations
    def __init__(
        self,
        expression: Any,
        points: MeshPoints | NodePoints,
        variables: Sequence[Variable],
        spread: Callable[[Variable, sp.csr_matrix], Mapping[Key, sp.csr_matrix]],
        by_point: Mapping[Any, Array] | None = None,
    ) -> None:
        self._count = len(points)
        expression = expand_derivatives(expression)
        # Any mesh with a cell for each point will do for pointwise arithmetic.
        self._V = fd.FunctionSpace(fd.IntervalMesh(self._count, self._count, comm=fd.COMM_SELF), "DG", 0)
        holders = {
            feature: {index: fd.Function(self._V) for index in np.ndindex(*feature.ufl_shape)}
            for feature in _features(expression)
        }
        mapping = {feature: tensor_from(list(parts.values()), feature.ufl_shape) for feature, parts in holders.items()}
        for constant, values in (by_point or {}).items():
            mapping[constant] = fd.Function(self._V, val=np.array(values))
        self._expression = ufl.replace(expression, mapping)
        self._interpolators: dict[int, tuple[Any, fd.Function]] = {}

        used = set(extract_coefficients(self._expression))
        owners = {variable.function: variable for variable in variables}
        self._features: list[_Feature[Key]] = []
        for feature, parts in holders.items():
            variable = owners.get(_terminal(feature))
            for index, holder in parts.items():
                if holder not in used:
                    continue
                if variable is None:
                    holder.dat.data_wo[:] = points.values(feature[index])
                else:
                    self._features.append(_Feature(holder, spread(variable, _point_matrix(variable, points, index))))

    def values(self, arrays: Mapping[Key, Array]) -> Array:
        """Return the expression at each point."""
        return self._derivatives(0, arrays)[:, 0]

    def jacobian(self, arrays: Mapping[Key, Array]) -> dict[Key, sp.csr_matrix]:
        """Return the derivative with respect to each array on which the values depend."""
        blocks: dict[Key, sp.csr_matrix] = {}
        for slope, feature in zip(self._derivatives(1, arrays).T, self._features, strict=True):
            for key, matrix in feature.matrices.items():
                blocks[key] = blocks.get(key, 0) + sp.diags(slope) @ matrix
        return blocks

    def hvp(self, arrays: Mapping[Key, Array], weights: Array) -> Callable[[Mapping[Key, Array]], dict[Key, Array]]:
        """Return a function that applies the Hessian of weights·values to changes of some of the arrays."""
        size = len(self._features)
        second = (weights[:, None] * self._derivatives(2, arrays)).reshape(self._count, size, size)

        def apply(changes: Mapping[Key, Array]) -> dict[Key, Array]:
            moved = {
                column: feature.evaluate(changes)
                for column, feature in enumerate(self._features)
                if any(key in changes for key in feature.matrices)
            }
            results: dict[Key, Array] = {}
            for row in moved:
                pull = sum((second[:, row, column] * change.T).T for column, change in moved.items())
                for key, matrix in self._features[row].matrices.items():
                    results[key] = results.get(key, 0) + matrix.T @ pull
            return results

        return apply

    @no_annotations
    def _derivatives(self, order: int, arrays: Mapping[Key, Array]) -> Array:
        """Return a row for each point, with the expression's derivatives of this ``order`` by the features."""
        if order and not self._features:
            return np.empty((self._count, 0))
        if order not in self._interpolators:
            self._interpolators[order] = self._make_interpolator(order)
        for feature in self._features:
            feature.holder.dat.data_wo[:] = feature.evaluate(arrays)
        interpolator, result = self._interpolators[order]
        interpolator.assemble(tensor=result)
        return result.dat.data_ro.reshape(self._count, -1).copy()

    def _make_interpolator(self, order: int) -> tuple[Any, fd.Function]:
        """Return an interpolator that evaluates the derivatives of this ``order`` at all points, and its target."""
        entries = [self._expression]
        for _ in range(order):
            entries = [scalar_derivative(entry, feature.holder) for entry in entries for feature in self._features]
        result = fd.Function(fd.VectorFunctionSpace(self._V.mesh(), "DG", 0, dim=len(entries)))
        return fd.get_interpolator(fd.interpolate(ufl.as_vector(entries), result.function_space())), result


def _features(expression: Any) -> Iterator[Any]:
    """Yield the coefficients, geometric quantities and gradients in ``expression``, each once."""
    seen = set()
    waiting = [expression]
    while waiting:
        node = waiting.pop()
        if node in seen:
            continue
        seen.add(node)
        if isinstance(node, Coefficient | GeometricQuantity | Grad):
            yield node
        else:
            waiting.extend(node.ufl_operands)


def _terminal(feature: Any) -> Any:
    """Return the coefficient or geometric quantity under any gradients of ``feature``."""
    return _terminal(feature.ufl_operands[0]) if isinstance(feature, Grad) else feature


def _point_matrix(variable: Variable, points: MeshPoints | NodePoints, index: tuple[int, ...]) -> sp.csr_matrix:
    """Return the matrix that evaluates a feature of ``variable`` at the ``points``.

    ``index`` is that of a component of the variable, followed by the axes along which it is differentiated.
    """
    shape = variable.function.ufl_shape
    component = index[: len(shape)]
    axes = index[len(shape) :]
    if variable.space.scalar:
        return sp.csr_matrix(np.full((len(points), 1), 0.0 if axes else 1.0))
    flat = int(np.ravel_multi_index(component, shape)) if component else 0
    return points.operator(variable.space, [flat], axes)
