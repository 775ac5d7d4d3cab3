"""The scalar fields of a state, each of which may have its own units."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.mpi.collectives import allreduce_sum
from .space import Space

#: Two states differ significantly if they are this fraction of a sub-space's norm apart.
SIGNIFICANT = 1e-3


class FieldPartition:
    """Labels each entry of an array with one of ``count`` fields. The ranks of ``comm`` each hold some entries."""

    def __init__(self, labels: Array, count: int, comm: MPI.Comm = MPI.COMM_SELF) -> None:
        self.labels = labels
        self.count = count
        self.comm = comm

    @classmethod
    def of_components(cls, space: Space) -> "FieldPartition":
        """Return the partition with a field for each component of each sub-space."""
        labels = np.empty(space.size, dtype=np.intp)
        count = 0
        for block, sub in zip(space.blocks, space.V.subspaces, strict=True):
            labels[block] = count + np.arange(block.stop - block.start) % sub.block_size
            count += sub.block_size
        return cls(labels, count)

    @classmethod
    def of_blocks(cls, space: Space) -> "FieldPartition":
        """Return the partition with a field for each sub-space."""
        sizes = [block.stop - block.start for block in space.blocks]
        return cls(np.repeat(np.arange(len(sizes)), sizes), len(sizes))

    def on_rows(self, rows: Array, comm: MPI.Comm) -> "FieldPartition":
        """Return this partition for arrays that hold only this rank's ``rows``."""
        return FieldPartition(self.labels[rows], self.count, comm)

    def norms(self, vector: Array) -> Array:
        """Return the Euclidean norm of each field of ``vector``. Collective."""
        with np.errstate(over="ignore", invalid="ignore"):
            if self.count == 1:
                squares = np.array([vector @ vector])
            else:
                squares = np.bincount(self.labels, vector * vector, self.count).astype(float)
        return np.sqrt(allreduce_sum(squares, self.comm))

    def means(self, vector: Array) -> Array:
        """Return, for each entry of a whole ``vector``, the mean of its field."""
        return (np.bincount(self.labels, vector) / np.bincount(self.labels))[self.labels]


def exceeds_rounding(sizes: Array, rounding: Array) -> Array:
    """Return which ``sizes`` are far above their ``rounding``, as the velocity of a fluid at rest is not."""
    return SIGNIFICANT * sizes > rounding


def significant_difference(space: Space, difference: Array, states: Sequence[Array], rounding: Array) -> float:
    """Return the largest norm of ``difference`` relative to the ``states`` in a sub-space, if it is significant.

    Otherwise return 0. Only sub-spaces that are far above their ``rounding`` error count.
    """
    blocks = FieldPartition.of_blocks(space)
    gaps = blocks.norms(difference)
    sizes = np.max([blocks.norms(state) for state in states], axis=0)
    far = (gaps > SIGNIFICANT * sizes) & exceeds_rounding(sizes, blocks.norms(rounding))
    return float(np.max(gaps[far] / sizes[far], initial=0.0))
