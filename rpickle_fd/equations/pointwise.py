"""Point values of a UFL expression in the unknowns and the state, with first and second derivatives.

An expression is a pointwise function of its features: the components of Functions and of their gradients. Each feature
of a variable is a sparse matrix times y or u, and UFL differentiates the pointwise function.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.classes import Coefficient, GeometricQuantity, Grad

from ..arrays import Array
from ..data.readings import Curvature
from ..spaces.points import Cloud
from .variables import Variable, Variables


class PointValues:
    """The scalar ``expression`` at the points of ``cloud``.

    ``by_point`` gives some Constants a value for each point. ``spread`` turns a matrix that acts on the state's
    Function into one that acts on u, where u holds more than that.
    """

    @no_annotations
    def __init__(
        self,
        expression: Any,
        cloud: Cloud,
        variables: Variables,
        by_point: Mapping[Any, Array] | None = None,
        spread: Callable[[sp.csr_matrix], sp.csr_matrix] = lambda matrix: matrix,
    ) -> None:
        count, expression = len(cloud), expand_derivatives(expression)
        # Any mesh with a cell for each point will do for pointwise arithmetic.
        self._V = fd.FunctionSpace(fd.IntervalMesh(count, count, comm=fd.COMM_SELF), "DG", 0)
        holders = {
            feature: {index: fd.Function(self._V) for index in np.ndindex(*feature.ufl_shape)}
            for feature in dict.fromkeys(_features(expression))
        }
        mapping = {feature: _tensor(parts, feature.ufl_shape) for feature, parts in holders.items()}
        mapping |= {
            constant: fd.Function(self._V, val=np.array(values)) for constant, values in (by_point or {}).items()
        }
        self._expression = ufl.replace(expression, mapping)
        used = set(extract_coefficients(self._expression))
        owners = {item.function: item for item in (*variables.items, variables.state)}
        #: For each feature of a variable: its Function, whether it is of the state, and its matrix.
        self._inputs: list[tuple[fd.Function, int, sp.csr_matrix]] = []
        for feature, parts in holders.items():
            variable = owners.get(terminal := _terminal(feature))
            for index, holder in ((index, holder) for index, holder in parts.items() if holder in used):
                if variable is None:
                    holder.dat.data_wo[:] = cloud.values(feature[index])
                    continue
                matrix = _matrix(variable, cloud, index[: len(terminal.ufl_shape)], index[len(terminal.ufl_shape) :])
                if variable is variables.state:
                    self._inputs.append((holder, 1, spread(matrix)))
                else:
                    placed = matrix @ sp.eye(variable.size, variables.size, variable.place.start, format="csr")
                    self._inputs.append((holder, 0, placed))
        self._count = count

    def values(self, y: Array, u: Array) -> Array:
        return self._evaluate(self._value, y, u)[:, 0]

    def jacobian(self, y: Array, u: Array) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        blocks = [sp.csr_matrix((self._count, len(values))) for values in (y, u)]
        slopes = self._evaluate(self._first, y, u).T if self._inputs else []
        for slope, (_, which, matrix) in zip(slopes, self._inputs, strict=True):
            blocks[which] = blocks[which] + sp.diags(slope) @ matrix
        return blocks[0], blocks[1]

    def curvature(self, y: Array, u: Array, weights: Array) -> Curvature:
        size = len(self._inputs)
        second = self._evaluate(self._second, y, u) if size else np.empty((self._count, 0))
        second = (weights[:, None] * second).reshape(self._count, size, size)

        def apply(dy: Array, du: Array) -> tuple[Array, Array]:
            results, changes = [np.zeros_like(dy), np.zeros_like(du)], [m @ (dy, du)[w] for _, w, m in self._inputs]
            for row, (_, which, matrix) in enumerate(self._inputs):
                results[which] += matrix.T @ sum((second[:, row, k] * change.T).T for k, change in enumerate(changes))
            return results[0], results[1]

        return apply

    @no_annotations
    def _evaluate(self, interpolation: tuple[Any, fd.Function], y: Array, u: Array) -> Array:
        for holder, which, matrix in self._inputs:
            holder.dat.data_wo[:] = matrix @ (y, u)[which]
        interpolator, result = interpolation
        interpolator.assemble(tensor=result)
        return result.dat.data_ro.reshape(self._count, -1).copy()

    def _slopes(self, expression: Any) -> list[Any]:
        one = ufl.as_ufl(1.0)
        return [expand_derivatives(ufl.derivative(expression, holder, one)) for holder, _, _ in self._inputs]

    def _kept(self, entries: list[Any]) -> tuple[Any, fd.Function]:
        result = fd.Function(fd.VectorFunctionSpace(self._V.mesh(), "DG", 0, dim=len(entries)))
        return fd.get_interpolator(fd.interpolate(ufl.as_vector(entries), result.function_space())), result

    @cached_property
    def _value(self) -> tuple[Any, fd.Function]:
        return self._kept([self._expression])

    @cached_property
    def _first(self) -> tuple[Any, fd.Function]:
        return self._kept(self._slopes(self._expression))

    @cached_property
    def _second(self) -> tuple[Any, fd.Function]:
        return self._kept([entry for slope in self._slopes(self._expression) for entry in self._slopes(slope)])


def _features(expression: Any) -> Iterator[Any]:
    seen, waiting = set(), [expression]
    while waiting:
        if (node := waiting.pop()) in seen:
            continue
        seen.add(node)
        if isinstance(node, Coefficient | GeometricQuantity | Grad):
            yield node
        else:
            waiting.extend(node.ufl_operands)


def _terminal(feature: Any) -> Any:
    return _terminal(feature.ufl_operands[0]) if isinstance(feature, Grad) else feature


def _tensor(parts: Mapping[tuple[int, ...], Any], shape: tuple[int, ...], index: tuple[int, ...] = ()) -> Any:
    if len(index) == len(shape):
        return parts[index]
    return ufl.as_tensor([_tensor(parts, shape, (*index, row)) for row in range(shape[len(index)])])


def _matrix(variable: Variable, cloud: Cloud, component: tuple[int, ...], axes: tuple[int, ...]) -> sp.csr_matrix:
    if variable.space.scalar:
        return sp.csr_matrix(np.full((len(cloud), 1), float(not axes)))
    flat = int(np.ravel_multi_index(component, variable.function.ufl_shape)) if component else 0
    return variable.lifted(cloud.operator(variable.space, [flat], axes))
