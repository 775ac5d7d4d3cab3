"""The scalar fields of a state, each of which may have its own units."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.mpi.collectives import summed
from .space import Space

#: Two states clearly differ if they are this share of a sub-space apart.
SIGNIFICANT = 1e-3


class FieldPartition:
    """Which field each entry of an array belongs to. The ranks of ``comm`` each hold some of the entries."""

    def __init__(self, labels: Array, count: int, comm: MPI.Comm = MPI.COMM_SELF) -> None:
        self.labels = labels
        self.count = count
        self.comm = comm

    @classmethod
    def of_components(cls, space: Space) -> "FieldPartition":
        """A field for each component of each sub-space."""
        labels = np.empty(space.size, dtype=np.intp)
        count = 0
        for block, sub in zip(space.blocks, space.V.subspaces, strict=True):
            labels[block] = count + np.arange(block.stop - block.start) % sub.block_size
            count += sub.block_size
        return cls(labels, count)

    @classmethod
    def of_blocks(cls, space: Space) -> "FieldPartition":
        """A field for each sub-space."""
        sizes = [block.stop - block.start for block in space.blocks]
        return cls(np.repeat(np.arange(len(sizes)), sizes), len(sizes))

    def on_rows(self, rows: Array, comm: MPI.Comm) -> "FieldPartition":
        """The same fields, for arrays that hold this rank's ``rows``."""
        return FieldPartition(self.labels[rows], self.count, comm)

    def norms(self, vector: Array) -> Array:
        """The Euclidean norm of each field. Collective."""
        with np.errstate(over="ignore", invalid="ignore"):
            if self.count == 1:
                squares = np.array([vector @ vector])
            else:
                squares = np.bincount(self.labels, vector * vector, self.count).astype(float)
        return np.sqrt(summed(squares, self.comm))

    def means(self, vector: Array) -> Array:
        """For each entry of a whole ``vector``, the mean of its field."""
        return (np.bincount(self.labels, vector) / np.bincount(self.labels))[self.labels]


def exceeds_rounding(sizes: Array, rounding: Array) -> Array:
    """A sub-space that is little more than its ``rounding``, such as the velocity of a fluid at rest, has none."""
    return SIGNIFICANT * sizes > rounding


def significant_difference(space: Space, difference: Array, states: Sequence[Array], rounding: Array) -> float:
    """The largest share that ``difference`` is of a sub-space of the ``states``, or 0 if none is ``SIGNIFICANT``.

    Only those count that have a size beside their ``rounding`` error.
    """
    blocks = FieldPartition.of_blocks(space)
    gaps = blocks.norms(difference)
    sizes = np.max([blocks.norms(state) for state in states], axis=0)
    far = (gaps > SIGNIFICANT * sizes) & exceeds_rounding(sizes, blocks.norms(rounding))
    return float(np.max(gaps[far] / sizes[far], initial=0.0))
