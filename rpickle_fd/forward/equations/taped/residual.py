"""A residual and its derivatives from pyadjoint, on a private tape."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
import scipy.sparse as sp
import ufl
from pyadjoint import no_annotations
from pyadjoint.block_variable import BlockVariable
from scipy.sparse.linalg import LinearOperator

from rpickle_fd.forward.forms.expressions import by_creation, terminals
from rpickle_fd.forward.spaces.cells import cell_incidence, cell_neighbours
from rpickle_fd.forward.spaces.fields import FieldPartition
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.runtime.arrays import Array, Operator, random_stream
from rpickle_fd.runtime.errors import InputError
from rpickle_fd.runtime.internals.firedrake_internals import condition_value
from rpickle_fd.runtime.internals.pyadjoint_internals import working_on
from .colouring import Colouring

#: Patterns are tried up to this many layers of neighbours beyond a cell and its facets.
WIDEST_STENCIL = 2
#: The blocks of the Jacobian.
PARAMETER, STATE = 0, 1


@dataclass(eq=False)
class TapedResidual:
    """R(y, u) for any function that pyadjoint can tape. Every method is collective.

    Each block of the Jacobian is recovered by colouring and then checked against a sweep in a random direction of each
    field. If the check fails the pattern is widened, and in the end given up, so no entry is ever lost.

    Attributes:
        function: takes the Functions y and u, and returns a 1-form or a Cofunction.
        fields: the Functions y and u with which it is recorded.
        spaces: the spaces of y and u.
        free: the rows of R that are kept.
        with_snapshot: a context in which the ``external_inputs``, which the function reads by itself and which cannot
            be replaced by copies, have the values that the model was compiled with. Every sweep runs inside it.
    """

    function: Callable[[Any, Any], Any]
    fields: tuple[Any, Any]
    spaces: tuple[Space, Space]
    free: Array
    with_snapshot: Callable[[], AbstractContextManager[None]]

    def __post_init__(self) -> None:
        with self.with_snapshot():
            self._functional = _record(self.function, self.fields, self.spaces[STATE])
        self.external_inputs = _external_inputs(self._functional.tape, self._functional.controls)
        # A sweep for one field skips what depends only on the other, which may be a whole loop of solves.
        result = self._functional.functional
        tape = self._functional.tape
        self._of_one = [pyadjoint.ReducedFunctional(result, each, tape=tape) for each in self._functional.controls]
        self._columns = [FieldPartition.of_components(space) for space in self.spaces]
        self._rows = FieldPartition(self._columns[STATE].labels[self.free], self._columns[STATE].count)
        self._last: list[sp.csr_matrix | None] = [None, None]
        self._at: tuple[Array, Array] | None = None
        self._stencils: dict[int, int] = {}
        self._colouring = cache(lambda block, stencil: Colouring(self._pattern(block, stencil)))
        self.require_complete(*self._gather(self.fields))

    def call(self, method: str, *arguments: Any) -> Any:
        """Call the ``method`` with this name, for a :class:`MatrixFreeJacobian`."""
        return getattr(self, method)(*arguments)

    def residual(self, y: Array, u: Array) -> Array:
        """Return the free rows of R."""
        self._move_to(y, u)
        return self._value.copy()

    def jacobian(self, y: Array, u: Array) -> list[sp.csr_matrix | None]:
        """Return the blocks J_y and J_u, with None for one that is not sparse."""
        return [self.sparse_block(y, u, block) for block in (PARAMETER, STATE)]

    def lumped(self, y: Array, u: Array, block: int) -> sp.csr_matrix:
        """Return a sparse approximation of a block that is not sparse, for scaling and preconditioning."""
        return self._colouring(block, 1).recover(partial(self.jvp, y, u, block))

    @no_annotations
    def jvp(self, y: Array, u: Array, block: int, direction: Array) -> Array:
        """Return the ``block`` of the Jacobian, ``PARAMETER`` or ``STATE``, times ``direction``."""
        self._move_to(y, u)
        with self.with_snapshot():
            change = self._of_one[block].tlm(self.spaces[block].function(direction))
        return self.spaces[STATE].gather(change)[self.free]

    @no_annotations
    def vjp(self, y: Array, u: Array, multiplier: Array) -> list[Array]:
        """Return J_yᵀ and J_uᵀ times ``multiplier``, which has an entry for every degree of freedom of the state."""
        self._move_to(y, u)
        with self.with_snapshot():
            return self._gather(self._functional.derivative(adj_input=self.spaces[STATE].function(multiplier)))

    @no_annotations
    def second_action(self, y: Array, u: Array, multiplier: Array, dy: Array, du: Array) -> list[Array]:
        """Return the Hessian of multiplier·R times (dy, du), which may be columns, as its parts for y and for u."""
        if dy.ndim == 2:
            columns = [self.second_action(y, u, multiplier, *pair) for pair in zip(dy.T, du.T, strict=True)]
            return [np.column_stack(part) for part in zip(*columns, strict=True)]
        self.vjp(y, u, multiplier)
        directions = [space.function(values) for space, values in zip(self.spaces, (dy, du), strict=True)]
        functional = self._functional
        tape = functional.tape
        with self.with_snapshot():
            functional.tlm(directions)
            # ReducedFunctional.hessian cannot seed a Cofunction's sweep (pyadjoint 2026.10), so we do.
            tape.reset_hessian_values()
            functional.functional.block_variable.hessian_value = fd.Function(self.spaces[STATE].V)
            with (
                tape.marked_control_dependents(functional.controls),
                tape.marked_functional_dependencies(functional.functional),
            ):
                tape.evaluate_hessian(markings=True)
            return self._gather([control.get_hessian() for control in functional.controls])

    @no_annotations
    def require_complete(self, y: Array, u: Array) -> None:
        """Refuse a tape whose replay differs from the function near (y, u).

        A step that pyadjoint did not record would be frozen in every replay, and no Taylor test would show it.
        """
        rng = random_stream(0, "replay")
        moved = []
        for space, values, columns in zip(self.spaces, (y, u), self._columns, strict=True):
            sizes = np.array([np.abs(values[columns.labels == each]).max() or 1.0 for each in range(columns.count)])
            moved.append(values + 0.01 * sizes[columns.labels] * rng.random(space.size))
        fields = [space.function(values) for space, values in zip(self.spaces, moved, strict=True)]
        with self.with_snapshot():
            direct = self.spaces[STATE].gather(fd.assemble(self.function(*fields)))[self.free]
        if np.any(self._rows.norms(self.residual(*moved) - direct) > 1e-6 * self._rows.norms(direct)):
            raise InputError(
                "replaying the tape does not reproduce the residual function: it has a step that pyadjoint does not "
                "record, such as writing to .dat.data or branching on a value"
            )

    def _gather(self, pair: Sequence[Any]) -> list[Array]:
        return [space.gather(part) for space, part in zip(self.spaces, pair, strict=True)]

    @no_annotations
    def _move_to(self, y: Array, u: Array) -> None:
        """Replay the tape at (y, u), unless it is there already."""
        if self._at is None or not (np.array_equal(y, self._at[0]) and np.array_equal(u, self._at[1])):
            self._at = None
            with self.with_snapshot():
                value = self._functional([self.spaces[PARAMETER].function(y), self.spaces[STATE].function(u)])
            self._value = self.spaces[STATE].gather(value)[self.free]
            self._at = (y.copy(), u.copy())

    def sparse_block(self, y: Array, u: Array, block: int) -> sp.csr_matrix | None:
        """Return a ``block`` of the Jacobian as a sparse matrix, or None if no stencil holds it."""
        product = partial(self.jvp, y, u, block)
        if self._stencil(y, u, block) > WIDEST_STENCIL + 1:
            return None
        columns = self._columns[block]
        direction = random_stream(0, "sparsity").uniform(0.5, 1.5, len(columns.labels))
        probes = [direction * (columns.labels == field) for field in range(columns.count)]
        images = [product(probe) for probe in probes]

        def fits(matrix: sp.csr_matrix) -> bool:
            return all(self._reproduces(matrix, *pair) for pair in zip(probes, images, strict=True))

        last = self._last[block]
        if last is not None and fits(last):
            return last
        while self._stencils[block] <= WIDEST_STENCIL + 1:
            self._last[block] = matrix = self._colouring(block, self._stencils[block]).recover(product)
            if fits(matrix):
                return matrix
            self._stencils[block] += 1
        return None

    def sweeps(self, y: Array, u: Array) -> int:
        """Return how many sweeps it takes to recover J_y, or 0 if that is not sparse."""
        stencil = self._stencil(y, u, PARAMETER)
        return 0 if stencil > WIDEST_STENCIL + 1 else self._colouring(PARAMETER, stencil).count

    def _reproduces(self, matrix: sp.csr_matrix, probe: Array, image: Array) -> bool:
        """Return whether ``matrix`` times ``probe`` is ``image``, to within the rounding of each row."""
        labels = self._rows.labels
        scale = abs(matrix) @ probe
        typical = np.bincount(labels, scale) / np.maximum(np.bincount(labels), 1)
        return not np.any(np.abs(matrix @ probe - image) > 1e-11 * (scale + 1e-3 * typical[labels]))

    def _stencil(self, y: Array, u: Array, block: int) -> int:
        """Return the stencil to try for a ``block``: at first the narrowest that holds its middle column.

        That one sweep spares the hundreds that trying each stencil in turn would take.
        """
        if block not in self._stencils:
            size = self.spaces[block].size
            column = self.jvp(y, u, block, np.eye(1, size, size // 2)[0])
            reached = np.abs(column) > 1e-11 * np.abs(column).max()
            patterns = (self._pattern(block, k)[:, [size // 2]].toarray() for k in range(WIDEST_STENCIL + 2))
            wide_enough = (k for k, pattern in enumerate(patterns) if pattern[reached].all())
            self._stencils[block] = next(wide_enough, WIDEST_STENCIL + 2)
        return self._stencils[block]

    def _pattern(self, block: int, stencil: int) -> sp.csr_matrix:
        """Return the sparsity pattern of a ``block`` for a ``stencil``.

        Stencil 0 couples what shares a cell, 1 what shares a facet, and each further one adds a layer of cells.
        """
        state = self.spaces[STATE]
        cells = Space(fd.FunctionSpace(state.mesh, "DG", 0))
        reach = cell_incidence(state, cells)[self.free]
        for _ in range(stencil):
            reach = reach @ cell_neighbours(cells)
        pattern = (reach @ cell_incidence(self.spaces[block], cells).T).tocsr()
        pattern.sort_indices()
        return pattern


class MatrixFreeJacobian(LinearOperator):
    """A block of the Jacobian that is known only through sweeps. ``call`` reaches the tape's methods by name."""

    def __init__(self, call: Callable[..., Any], y: Array, u: Array, block: int, free: Array) -> None:
        super().__init__(float, (len(free), len((y, u)[block])))
        self._call = call
        self._y = y
        self._u = u
        self._block = block
        self._free = free

    def lumped(self) -> sp.csr_matrix:
        """Return a sparse approximation of the block."""
        return self._call("lumped", self._y, self._u, self._block)

    def _matvec(self, v: Array) -> Array:
        return self._call("jvp", self._y, self._u, self._block, np.ravel(v).astype(float))

    def _rmatvec(self, w: Array) -> Array:
        multiplier = np.zeros(len(self._u))
        multiplier[self._free] = np.ravel(w)
        return self._call("vjp", self._y, self._u, multiplier)[self._block]


def sparse_approximation(jacobian: Operator) -> sp.csr_matrix:
    """Return a sparse Jacobian itself, or a sparse approximation of a matrix-free one."""
    return jacobian.lumped() if isinstance(jacobian, MatrixFreeJacobian) else jacobian


def _record(function: Callable[[Any, Any], Any], fields: tuple[Any, Any], state: Space) -> pyadjoint.ReducedFunctional:
    """Run ``function`` on a new tape, and return the residual as a functional of the two ``fields``."""
    tape = pyadjoint.Tape()
    with working_on(tape, annotating=True):
        controls = [pyadjoint.Control(field) for field in fields]
        value = function(*fields)
        if isinstance(value, ufl.BaseForm) and not isinstance(value, fd.Cofunction) and len(value.arguments()) == 1:
            value = fd.assemble(value)
    if not isinstance(value, fd.Cofunction) or value.function_space() != state.V.dual():
        raise InputError("the residual function must return a 1-form or a Cofunction on the state's space")
    for name, control in zip(("parameter", "state"), controls, strict=True):
        reached = {control.block_variable}
        for block in tape.get_blocks():
            if reached.intersection(block.get_dependencies()):
                reached.update(block.get_outputs())
        if value.block_variable not in reached:
            raise InputError(
                f"the taped residual does not depend on the {name}: the function must use its own two arguments, "
                "through operations that pyadjoint records"
            )
    _detach(tape, controls)
    return pyadjoint.ReducedFunctional(value, controls, tape=tape)


def _detach(tape: pyadjoint.Tape, controls: list[pyadjoint.Control]) -> None:
    """Give the tape its own record of the user's Functions, whose records change when their tape is replayed."""
    own = {control.block_variable for control in controls}
    own.update(output for block in tape.get_blocks() for output in block.get_outputs())
    changed = {id(variable.output) for variable in own}
    copies: dict[BlockVariable, BlockVariable] = {}
    for block in tape.get_blocks():
        dependencies = block.get_dependencies()
        for index, variable in enumerate(dependencies):
            if variable not in own and isinstance(variable.output, fd.Function) and id(variable.output) not in changed:
                if variable not in copies:
                    copies[variable] = BlockVariable(variable.output)
                    with pyadjoint.stop_annotating():
                        copies[variable].checkpoint = variable.output.copy(deepcopy=True)
                dependencies[index] = copies[variable]
    for variable in own:
        if isinstance(variable.output, fd.DirichletBC):  # Its checkpoint is the record of its value.
            variable.checkpoint = copies.get(variable.checkpoint, variable.checkpoint)


def _external_inputs(tape: pyadjoint.Tape, controls: list[pyadjoint.Control]) -> list[Any]:
    """Return the Functions, Cofunctions and Constants that the tape's blocks read and none of them writes."""
    written = {id(control.control) for control in controls}
    found = []
    for block in tape.get_blocks():
        written.update(id(variable.output) for variable in block.get_outputs())
        found += [variable.output for variable in block.get_dependencies()]
        for member in vars(block).values():  # The tape does not record Constants, which stay in the blocks' forms.
            for item in member if isinstance(member, list | tuple) else [member]:
                symbolic = condition_value(item) if isinstance(item, fd.DirichletBC) else item
                found += [each for each in by_creation(terminals(symbolic)) if isinstance(each, fd.Constant)]
    kinds = fd.Function | fd.Cofunction | fd.Constant
    return list({id(each): each for each in found if isinstance(each, kinds) and id(each) not in written}.values())
