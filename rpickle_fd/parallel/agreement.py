"""Refuses input that differs between ranks, which would otherwise end in a deadlock or a mixture of two problems."""

import hashlib
from collections.abc import Mapping

import numpy as np
from mpi4py import MPI

from ..errors import InputError


def require_same(comm: MPI.Comm, values: Mapping[str, object], among: MPI.Comm | None = None) -> None:
    """Raise on all ranks of ``comm`` unless they hold the same ``values``: arrays, or plain values with a ``repr``.

    The keys name them in the message. With ``among``, a part of ``comm``, only its ranks need agree. Collective.
    """
    if comm.size == 1:
        return
    digests = (comm if among is None else among).allgather({name: _digest(value) for name, value in values.items()})
    names = {name for each in digests for name in each}
    mine = {name for name in names if len({each.get(name) for each in digests}) > 1}
    differing = sorted(set().union(*comm.allgather(mine)))
    if differing:
        raise InputError(
            f"the ranks were given different {', '.join(differing)}: pass the same, complete values on every rank, "
            "and give random numbers a seed"
        )


def _digest(value: object) -> bytes:
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        plain = np.ascontiguousarray(value + 0.0, dtype=float)  # Adding zero turns −0 into 0.
        return hashlib.blake2b(repr(plain.shape).encode() + plain.tobytes()).digest()
    text = repr(value.tolist() if isinstance(value, np.ndarray | np.generic) else value)
    return hashlib.blake2b(text.encode()).digest()
