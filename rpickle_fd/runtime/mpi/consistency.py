"""Refuses input that differs between ranks, which would otherwise end in a deadlock or a mixture of two problems."""

import hashlib
from collections.abc import Mapping

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from rpickle_fd.runtime.arrays import blocks
from rpickle_fd.runtime.errors import InputError

#: The members of an ensemble agree if their numbers differ by less than this, relatively.
TOLERANCE = 1e-11
MOST_NAMED = 6


def require_same(comm: MPI.Comm, values: Mapping[str, object], among: MPI.Comm | None = None) -> None:
    """Raise :class:`InputError` on all ranks of ``comm`` unless they hold identical ``values``. Collective.

    The values are arrays, or plain values with a ``repr``, and their keys name them in the message. If a
    subcommunicator ``among`` is given, only its ranks need agree.
    """
    if comm.size > 1:
        _raise_if_any(comm, _differing_names(comm if among is None else among, values))


def require_alike(comm: MPI.Comm, mesh_comm: MPI.Comm, values: Mapping[str, object]) -> None:
    """Raise :class:`InputError` unless ``values`` are identical within each mesh, and equal to rounding across meshes.

    The members of an ensemble may differ by the rounding of their own solves. The ranks of one mesh may not: they work
    in lockstep, and a last digit could send them down different branches. Collective over ``comm``.
    """
    require_same(comm, values, among=mesh_comm)
    if comm.size == mesh_comm.size:
        return
    found = set()
    for name in sorted(_differing_names(comm, values)):
        first = pkl5.Intracomm(comm).bcast(values.get(name))
        if not _is_close(first, values.get(name)):
            found.add(name)
    _raise_if_any(comm, found)


def _differing_names(comm: MPI.Comm, values: Mapping[str, object]) -> set[str]:
    """Return the keys whose values are not identical on all ranks."""
    digests = comm.allgather({name: digest(value) for name, value in values.items()})
    names = {name for each in digests for name in each}
    return {name for name in names if len({each.get(name) for each in digests}) > 1}


def _raise_if_any(comm: MPI.Comm, found: set[str]) -> None:
    """Raise on all ranks if any rank has ``found`` names of values that differ."""
    differing = sorted(set().union(*comm.allgather(found)))
    if differing:
        shown = differing if len(differing) <= MOST_NAMED else [*differing[:MOST_NAMED], "and more"]
        raise InputError(
            f"the ranks were given different {', '.join(shown)}: pass the same, complete values on every rank, "
            "and give random numbers a seed"
        )


def _is_close(first: object, local: object) -> bool:
    """Return whether two values agree to rounding. Each column of a matrix is compared on its own scale."""
    if not isinstance(first, np.ndarray | float) or not isinstance(local, np.ndarray | float):
        return digest(first) == digest(local)
    if np.shape(first) != np.shape(local):
        return False
    scale = np.abs(np.nan_to_num(np.atleast_1d(first))).max(axis=0, initial=0.0)
    return bool(np.isclose(local, first, rtol=TOLERANCE, atol=1e-2 * TOLERANCE * scale, equal_nan=True).all())


def digest(value: object) -> bytes:
    """Return a hash of an array, or of a plain value's ``repr``."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        hashed = hashlib.blake2b(repr(value.shape).encode())
        flat = value.reshape(-1)
        for piece in blocks(flat.size, 2**20):
            hashed.update(np.ascontiguousarray(flat[piece] + 0.0, dtype=float).tobytes())  # Adding 0 turns −0 into 0.
        return hashed.digest()
    text = repr(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)
    return hashlib.blake2b(text.encode()).digest()
