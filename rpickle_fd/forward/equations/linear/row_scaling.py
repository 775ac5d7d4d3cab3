"""Measures a residual row by row, each against the size of the terms that the row adds up.

So the units of a field or an equation play no part, and nor do rows that are far larger than the others, such as those
of a penalty or of a highly conductive zone.
"""

from collections.abc import Callable

import numpy as np

from rpickle_fd.forward.spaces.fields import FieldPartition
from rpickle_fd.runtime.arrays import Array, random_stream

#: The size of a row's entries is estimated from this many random products, which also a matrix-free operator has.
PROBE_COUNT = 3
#: The square of a smaller number is about to underflow, and the norm of a field that has decayed so far is lost.
UNDERFLOW = 1e-140


class RowScaling:
    """Estimates the scale of the rows ``owned`` by this rank, in a matrix of ``size`` rows with these ``fields``."""

    def __init__(self, fields: FieldPartition, owned: Array, size: int) -> None:
        self.fields = fields
        self._probes = random_stream(0, "terms").standard_normal((PROBE_COUNT, size))[:, owned]
        self._counts = np.maximum(fields.norms(np.ones(len(owned))), 1.0)

    def entry_sizes(self, times: Callable[[Array], Array]) -> Array:
        """Return, for each row and field, about the norm of the row's entries in that field's columns.

        The estimate uses random products ``times``. Collective.
        """
        squares = np.zeros((len(self.fields.labels), self.fields.count))
        for field in range(self.fields.count):
            probes = self._probes if self.fields.count == 1 else self._probes * (self.fields.labels == field)
            with np.errstate(over="ignore"):
                squares[:, field] = sum(times(probe) ** 2 for probe in probes)
        return np.sqrt(squares / PROBE_COUNT)

    def pooled(self, sizes: Array) -> Array:
        """Return entry ``sizes`` in which each row is coupled to other fields at least as its field typically is.

        A row's entries may cancel as they are assembled, such as those of a pressure at the vertices of a quadratic
        velocity, and leave the rounding of their parts. Collective.
        """
        if self.fields.count == 1:
            return sizes
        typical = np.column_stack([self.rms(column) for column in sizes.T])
        np.fill_diagonal(typical, 0.0)
        return np.maximum(sizes, typical[self.fields.labels])

    def rms(self, vector: Array) -> Array:
        """Return the root mean square of each field of ``vector``. Collective."""
        return self.fields.norms(vector) / self._counts

    def relative_sizes(self, residual: Array, terms: Array) -> Array:
        """Return each row's residual over its ``terms``: infinite if those are not finite, and 0 for no residual."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            shares = np.where(np.abs(residual) < UNDERFLOW, 0.0, np.abs(residual) / terms)
        return np.where(np.isfinite(shares) & np.isfinite(terms), shares, np.inf)
