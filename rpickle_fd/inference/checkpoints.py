"""The interface through which finished work is stored, so that an interrupted run need not do it again."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError
from rpickle_fd.runtime.files.records import storable

Result = TypeVar("Result")

#: The options of TAO and of the forward solvers that can change a result, each in one spelling.
EffectiveOptions = Mapping[str, float | str]
#: The statistic by which a row of a sampler can be checked: its loss, without any perturbation.
CHECK_LOSS = "_loss"
#: The statistic that is false for a row whose minimization failed, and which other solver options may yet mend.
CONVERGED = "_converged"


@storable("batch")
@dataclass(frozen=True, eq=False)
class Batch:
    """Some stored ``rows`` of a table, with their ``numbers``, their ``stats`` and the ``options`` of their solves."""

    numbers: Array
    rows: Array
    stats: dict[str, Array]
    options: EffectiveOptions


class Checkpoints:
    """The checkpoints of a run without a folder, which store nothing. :class:`RunFolder` stores them.

    A *stage* is one result that all ranks compute together. A *table* has numbered rows that any rank may add.
    """

    #: The folder for tables that are too large for memory, if it is not TMPDIR.
    scratch: Path | None = None

    def stage(self, name: str, compute: Callable[[], Result], external: Sequence[object] = ()) -> Result:
        """Return the stored result of a stage, or else store ``compute()``. ``external`` is as for records."""
        return compute()

    def batches(self, table: str) -> Iterator[Batch]:
        """Yield the stored rows of a table. A sample that was tried again has several."""
        return iter(())

    def add(self, table: str, number: int, row: Array, stats: Mapping[str, Any], options: EffectiveOptions) -> None:
        """Store one row. A rank calls this by itself."""

    def flush(self) -> None:
        """Write out the rows that this rank still holds."""


def stacked_stats(rows: Sequence[Mapping[str, Any]]) -> dict[str, Array]:
    """Turn the statistics of each row into an array for each name."""
    shapes = {tuple(sorted((name, np.shape(value)) for name, value in stats.items())) for stats in rows}
    if len(shapes) > 1:
        raise InputError(f"a sampler's stats must have the same names and shapes at every step, not {sorted(shapes)}")
    stacked = {name: np.array([stats[name] for stats in rows]) for name in rows[0]}
    for name, values in stacked.items():
        if values.dtype.kind not in "biuf":
            raise InputError(f"a sampler's stats must be numbers or arrays of numbers, and '{name}' is not")
    return stacked
