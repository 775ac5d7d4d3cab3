"""An operation that is one of pyadjoint's blocks, which evaluates and differentiates itself, a column at a time."""

from collections.abc import Callable, Collection, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
from pyadjoint import no_annotations
from pyadjoint.block_variable import BlockVariable
from scipy.sparse.linalg import LinearOperator

from rpickle_fd.forward.forms.variables import InputArrays, StepInputs, Variable, Variables
from rpickle_fd.forward.spaces.fields import SIGNIFICANT
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.runtime.arrays import Array, Operator, random_stream
from rpickle_fd.runtime.errors import InputError, NoSecondDerivativeError, SolveError
from .base import ExplicitOperation, InputHessian


@dataclass(eq=False)
class TapedBlock(ExplicitOperation):
    """The operation whose value is one output of a pyadjoint block.

    Attributes:
        block: a copy of the block whose block variables are private.
        output: the block variable of the value, which is in ``space``.
        substitutes: for each dependency that is a Function or a number, the private object with its value.
        variables: the substitutes that can change.
        as_recorded: a context in which the user's objects that the block reads by itself are as they were.
        name: names the block in messages.
    """

    block: pyadjoint.Block
    output: BlockVariable
    space: Space
    substitutes: Mapping[BlockVariable, Any]
    variables: Variables
    as_recorded: Callable[[], AbstractContextManager[None]]
    name: str

    def __post_init__(self) -> None:
        super().__init__(self.variables)
        self._records = {
            variable: record
            for record, ours in self.substitutes.items()
            for variable in self.inputs
            if variable.function is ours
        }
        self._has_tangent = True
        self._tested: set[Variable] = set()
        self._loaded: StepInputs | None = None

    @no_annotations
    def value(self, given: StepInputs) -> Array:
        self._loaded = None
        with self.as_recorded():
            self._load(given)
        return _to_array(self.output.saved_output, self.space)

    def jacobian(self, variable: Variable, given: StepInputs) -> Operator:
        """Return the derivative with respect to ``variable`` as an operator.

        A block that has only an adjoint gives its tangent through its whole matrix, a row at a time.
        """

        def adjoint_action(weights: Array) -> Array:
            return self._adjoint(given, np.ravel(weights), [variable])[variable]

        @cache
        def dense() -> Array:
            size = self.space.size
            return np.array([adjoint_action(np.eye(1, size, row)) for row in range(size)])

        def tangent_action(change: Array) -> Array:
            if self._has_tangent:
                try:
                    return self._tangent(given, {variable: np.ravel(change)})
                except NotImplementedError:
                    self._has_tangent = False
            return dense() @ np.ravel(change)

        if variable not in self._tested:
            self._tested.add(variable)
            self._require_adjoint_consistency(variable, given)
        return LinearOperator((self.space.size, variable.space.size), tangent_action, adjoint_action, dtype=float)

    def hessian(self, given: StepInputs, multiplier: Array, wanted: Collection[Variable]) -> InputHessian:
        def apply(changes: InputArrays) -> InputArrays:
            first = next(iter(changes.values()))
            if first.ndim == 1:
                return self._second_action(given, multiplier, changes, wanted)
            columns = [apply({each: change[:, k] for each, change in changes.items()}) for k in range(first.shape[1])]
            return {variable: np.column_stack([column[variable] for column in columns]) for variable in wanted}

        return apply

    def _require_adjoint_consistency(self, variable: Variable, given: StepInputs) -> None:
        """Refuse a block whose adjoint is not the transpose of its tangent, if it has both."""
        rng = random_stream(0, "transposes")
        change = rng.standard_normal(variable.space.size)
        weights = rng.standard_normal(self.space.size)
        try:
            forward = weights * self._tangent(given, {variable: change})
        except NotImplementedError:
            return
        backward = change * self._adjoint(given, weights, [variable])[variable]
        if abs(forward.sum() - backward.sum()) > SIGNIFICANT * np.linalg.norm(np.concatenate([forward, backward])):
            raise InputError(
                f"pyadjoint's tangent and adjoint of {self.name} disagree, so one of them is wrong. If it "
                "interpolates an expression that jumps between cells, use project"
            )

    def _load(self, given: StepInputs) -> None:
        """Give the block its inputs, and let it recompute its outputs."""
        if given is self._loaded:
            return
        self.variables.set(given)
        for record, ours in self.substitutes.items():
            record.checkpoint = _copy_as_type(record.output, ours)
        for record in self.block.get_outputs():
            record.checkpoint = None
            record.is_control_dependent = record is self.output
        try:
            self.block.recompute()
        except fd.ConvergenceError as error:
            raise SolveError(f"a solve failed: {error}") from None
        except NotImplementedError:
            raise InputError(f"pyadjoint cannot evaluate {self.name} again: it has no recompute_component") from None
        self._loaded = given

    @no_annotations
    def _tangent(self, given: StepInputs, changes: InputArrays) -> Array:
        """Return the change of the value for ``changes`` of some inputs."""
        with self.as_recorded():
            self._load(given)
            self.block.reset_variables(("tlm",))
            for variable, change in changes.items():
                record = self._records[variable]
                record.tlm_value = _to_tape_object(change, variable.space, record.output)
            self.block.evaluate_tlm(markings=True)
        return _to_array(self.output.tlm_value, self.space)

    @no_annotations
    def _adjoint(self, given: StepInputs, weights: Array, wanted: Collection[Variable]) -> InputArrays:
        """Return the gradient of weights·value by the ``wanted`` inputs."""
        with self.as_recorded():
            self._load(given)
            self.block.reset_variables(("adjoint",))
            for variable, record in self._records.items():
                record.is_control_dependent = variable in wanted
            self.output.adj_value = _to_tape_object(weights, self.space, self.output.output, dual=True)
            try:
                self.block.evaluate_adj(markings=True)
            except NotImplementedError:
                raise InputError(f"pyadjoint cannot differentiate {self.name}: it has no adjoint") from None
        return {variable: _to_array(self._records[variable].adj_value, variable.space) for variable in wanted}

    @no_annotations
    def _second_action(
        self, given: StepInputs, multiplier: Array, changes: InputArrays, wanted: Collection[Variable]
    ) -> InputArrays:
        """Return the Hessian of multiplier·value times one vector of ``changes``."""
        self._adjoint(given, multiplier, wanted)
        self.block.reset_variables(("hessian",))
        self.output.hessian_value = _to_tape_object(0 * multiplier, self.space, self.output.output, dual=True)
        try:
            self._tangent(given, changes)
            with self.as_recorded():
                self.block.evaluate_hessian(markings=True)
        except NotImplementedError:
            raise NoSecondDerivativeError(
                f"this needs second derivatives, and {self.name} has none: use the default method"
            ) from None
        return {variable: _to_array(self._records[variable].hessian_value, variable.space) for variable in wanted}


def _copy_as_type(theirs: Any, ours: Any) -> Any:
    """Return a copy of ``ours``, of the type of ``theirs``, with which the block was recorded."""
    if isinstance(theirs, float):
        return pyadjoint.AdjFloat(float(ours))
    if isinstance(theirs, fd.Constant):
        return fd.Constant(np.reshape(ours.dat.data_ro, theirs.ufl_shape))
    return ours.copy(deepcopy=True)


def _to_tape_object(values: Array, space: Space, like: Any, dual: bool = False) -> Any:
    """Return ``values`` as an object of the kind of ``like``, or of its ``dual``."""
    if isinstance(like, float | fd.Constant):
        return pyadjoint.AdjFloat(values[0])
    is_cofunction = isinstance(like, fd.Cofunction) != dual
    return space.scatter(values, fd.Cofunction(space.V.dual()) if is_cofunction else fd.Function(space.V))


def _to_array(result: Any, space: Space) -> Array:
    """Return a whole array from what a block gives: a Function, a number, this rank's values, or None for zero."""
    if result is None or np.isscalar(result):
        return np.full(space.size, result or 0.0, dtype=float)
    return space.from_held(result.astype(float).ravel()) if isinstance(result, np.ndarray) else space.gather(result)
