"""The user's Functions, Constants and conditions as they were at one moment."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import no_annotations

from rpickle_fd.forward.forms.expressions import blank_like, by_creation, terminals
from rpickle_fd.forward.spaces.elements import is_real
from rpickle_fd.forward.spaces.space import owned_values, set_owned_values
from rpickle_fd.runtime.arrays import Array, random_stream
from rpickle_fd.runtime.errors import InputError
from rpickle_fd.runtime.internals.firedrake_internals import condition_value


class RecordedInputs(Protocol):
    """The user's objects that a program read, as its recording knows them. Not collective."""

    def has_changed(self, overwritten_too: bool) -> bool:
        """Return whether the user has since changed one. Only ``overwritten_too`` counts those that are written."""

    def disagrees(self, other: Any) -> bool:
        """Return whether the ``other`` recording read another value in an object that neither program changes."""


class Snapshot:
    """Copies of the user's objects, each made when it is first asked for. Collective over ``comm``."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        # By the id of the user's object: that object, and what was read of it.
        self._copies: dict[int, tuple[Any, Any]] = {}
        self._guesses: dict[int, tuple[Any, Any]] = {}
        self._coordinates: dict[int, tuple[Any, Any]] = {}
        self._conditions: dict[int, tuple[fd.DirichletBC, Any]] = {}
        self._assembled: dict[Any, Any] = {}
        #: The recording of each of the user's programs.
        self.recordings: dict[object, RecordedInputs] = {}

    def copy(self, theirs: Any) -> Any:
        """Return the snapshot's copy of a Function, a Cofunction or a Constant."""
        return _cached_copy(self._copies, theirs)

    def guess(self, state: fd.Function) -> fd.Function:
        """Return the snapshot's copy of a state, which is its initial guess."""
        return _cached_copy(self._guesses, state)

    def watch(self, mesh: Any) -> None:
        """Copy the coordinates of ``mesh``, so that a later move is noticed."""
        _cached_copy(self._coordinates, mesh.coordinates)

    def condition(self, bc: fd.DirichletBC) -> Any:
        """Return the value that ``bc`` had when it was first read, as an expression in the user's objects."""
        return self._conditions.setdefault(id(bc), (bc, condition_value(bc)))[1]

    @no_annotations
    def assembled(self, operator: Any) -> Any:
        """Return the assembled value of an operator, such as an interpolation, in which nothing is unknown."""
        if operator not in self._assembled:
            for each in by_creation(terminals(operator)):
                self.copy(each)
            with self.restored():
                self._assembled[operator] = fd.assemble(operator)
        return self._assembled[operator]

    def is_outdated(self) -> bool:
        """Return whether the user has changed anything that was read, guesses and meshes included."""
        others = [*self._guesses.values(), *self._coordinates.values()]
        starts_differ = any(each.has_changed(overwritten_too=True) for each in self.recordings.values())
        changed = self.coefficients_have_changed() or bool(self._unequal_pairs(others))
        return changed or self._comm.allreduce(starts_differ, MPI.LOR)

    def coefficients_have_changed(self) -> bool:
        """Return whether the user has changed a coefficient, a condition or an initial state."""
        replaced = any(condition_value(bc) is not value for bc, value in self._conditions.values())
        replaced |= any(each.has_changed(overwritten_too=False) for each in self.recordings.values())
        return bool(self._unequal_pairs(list(self._copies.values()))) or self._comm.allreduce(replaced, MPI.LOR)

    def differs(self, earlier: "Snapshot", objects: Iterable[Any]) -> bool:
        """Return whether one of the user's ``objects`` has another value here than in an ``earlier`` snapshot."""
        return bool(self._unequal_pairs([(self.copy(each), earlier.copy(each)) for each in objects]))

    def was_read_differently(self, earlier: Sequence["Snapshot"]) -> bool:
        """Return whether two of the ``earlier`` snapshots disagree on a coefficient that this one has too."""
        pairs: list[tuple[Any, Any]] = []
        for key in self._copies:
            copies = [each._copies[key][1] for each in earlier if key in each._copies]
            pairs += itertools.pairwise(copies)
        replaced = any(
            len({id(each._conditions[key][1]) for each in earlier if key in each._conditions}) > 1
            for key in self._conditions
        )
        recordings = [recording for each in earlier for recording in each.recordings.values()]
        replaced |= any(one.disagrees(other) for one, other in itertools.combinations(recordings, 2))
        return bool(self._unequal_pairs(pairs)) or self._comm.allreduce(replaced, MPI.LOR)

    def mesh_has_moved(self) -> bool:
        return bool(self._unequal_pairs(list(self._coordinates.values())))

    def require_unmoved_mesh(self) -> None:
        """Refuse a mesh that has moved, since a mesh cannot be copied with the forms that are on it."""
        if self.mesh_has_moved():
            raise InputError(
                "the mesh has moved since this posterior or problem was made: move it back, or invert again"
            )

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Give the user's objects the snapshot's values for a while, for user code that cannot be given copies."""
        changed = self._unequal_pairs(list(self._copies.values()))
        with temporary_values([(theirs, owned_values(ours)) for theirs, ours in changed]):
            yield

    def numbers(self) -> Array:
        """Return the values of all Constants and Functions in "R", end to end."""
        values = [owned_values(ours) for _, ours in self._copies.values() if _is_global(ours)]
        return np.concatenate([np.empty(0), *values])

    def field_statistics(self, of_coordinates: bool = False) -> Array:
        """Return a row for each field: its norm, its mean absolute value, and its product with a random vector.

        Only the last depends on how the mesh is split. The fields are the coefficients, or the meshes' coordinates.
        """
        copies = [ours for _, ours in (self._coordinates if of_coordinates else self._copies).values()]
        fields = [np.nan_to_num(dat.data_ro.ravel()) for ours in copies if not _is_global(ours) for dat in ours.dat]
        rng = random_stream(0, "moments", self._comm.rank)
        sums = [(each @ each, np.abs(each).sum(), len(each), each @ rng.standard_normal(len(each))) for each in fields]
        squares, sizes, counts, products = self._comm.allreduce(np.reshape(sums, (-1, 4))).T
        return np.column_stack([np.sqrt(squares), sizes / np.maximum(counts, 1), products])

    def _unequal_pairs(self, pairs: list[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
        """Return the ``pairs`` of objects whose values differ on any rank."""
        flags = np.array([not _equal(*pair) for pair in pairs], dtype=bool)
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, flags, MPI.LOR)
        return [pair for pair, differs in zip(pairs, flags, strict=True) if differs]


@contextmanager
def temporary_values(assignments: Iterable[tuple[Any, Array]]) -> Iterator[None]:
    """Give some of the user's objects other values for a while. Each array holds this rank's own values."""
    before = []
    try:
        for theirs, values in assignments:
            before.append((theirs, owned_values(theirs)))
            set_owned_values(theirs, values)
        yield
    finally:
        for theirs, values in reversed(before):
            set_owned_values(theirs, values)


@no_annotations
def _cached_copy(copies: dict[int, tuple[Any, Any]], theirs: Any) -> Any:
    """Return the copy of the user's object ``theirs`` in ``copies``, and make it if there is none."""
    if id(theirs) not in copies:
        # Not copy_with: UFL orders Constants by their names too, so a copied name would change the kernels.
        ours = fd.Constant(np.zeros(theirs.ufl_shape)) if isinstance(theirs, fd.Constant) else blank_like(theirs)
        set_owned_values(ours, owned_values(theirs))
        copies[id(theirs)] = theirs, ours
    return copies[id(theirs)][1]


def _equal(one: Any, other: Any) -> bool:
    """Return whether two objects have bitwise the same values on this rank."""
    pairs = zip(one.dat, other.dat, strict=True)
    return all(a.data_ro.tobytes() == b.data_ro.tobytes() for a, b in pairs)


def _is_global(each: Any) -> bool:
    """Return whether every rank holds all the values: those of a Constant, or of a Function or Cofunction in "R"."""
    return isinstance(each, fd.Constant) or is_real(each.function_space().ufl_element())
