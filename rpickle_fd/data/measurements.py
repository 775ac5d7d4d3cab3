"""Observations located in a space, with the sparse matrix that reads them off a field."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeAlias

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from scipy.special import chdtrc

from ..arrays import Array
from ..errors import InputError
from ..spaces.points import Cloud, OutsideMeshError, point_operator
from ..spaces.space import Space, coordinate_ranks
from ..spaces.unknowns import Unknowns
from .datasets import Integral, Observations
from .readings import Derived
from .timeline import Timeline

Dataset: TypeAlias = Observations | Integral | fd.Function
#: The ``block`` of derived measurements.
DERIVED = -1


@dataclass(frozen=True)
class Measurements:
    """Observations located in a space, one row for each value, in the user's order."""

    operator: sp.csr_matrix
    values: Array
    noise: Array
    points: Array
    #: The sub-space that each value belongs to; values of one sub-space share their units.
    block: Array
    names: Array
    #: Which of the user's sets each value came from, and which component of the field it reads.
    origin: Array
    component: Array
    #: When it was measured, or NaN; and in which experiment.
    times: Array
    experiment: Array
    #: A derived measurement has a row of zeros, and is entry ``entry`` of its ``term``. For others that is None.
    term: Array
    entry: Array

    @classmethod
    def of(cls, operator: sp.csr_matrix, points: Array, **columns: Any) -> "Measurements":
        """Columns may be one value for all, and most have a default."""
        kinds = dict.fromkeys(("values", "noise", "times"), float) | dict.fromkeys(("names", "term"), object)
        defaults = {"times": np.nan, "term": None, "names": ""}
        names = [name for name in cls.__dataclass_fields__ if name not in ("operator", "points")]
        arrays = {
            name: np.full(len(points), columns.get(name, defaults.get(name, 0)), kinds.get(name, int)) for name in names
        }
        return cls(operator=operator, points=points, **arrays)

    @classmethod
    def stacked(cls, parts: Sequence["Measurements"]) -> "Measurements":
        operators, *others = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(sp.vstack(operators, format="csr"), *(np.concatenate(arrays) for arrays in others))

    def derived(self) -> list[tuple[Derived, sp.csr_matrix]]:
        """Each term, with the matrix that takes its entries to these rows."""
        rows: dict[int, list[int]] = {}
        for row in np.flatnonzero(self.block == DERIVED).tolist():
            rows.setdefault(id(self.term[row]), []).append(row)
        return [
            (self.term[mine[0]], sp.csr_matrix((np.ones(len(mine)), (mine, self.entry[mine])), (len(self), len(mine))))
            for mine in rows.values()
        ]

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: Array) -> "Measurements":
        return Measurements(*(part[rows] for part in vars(self).values()))

    def with_noise(self, variance: Array | float) -> "Measurements":
        """These measurements with ``variance`` added to that of their errors."""
        return replace(self, noise=np.sqrt(self.noise**2 + variance))

    def merged(self, significance: float = 1.0) -> "Measurements":
        """One measurement in place of those that read the same thing, such as wells in one cell, sorted by place.

        Their scatter counts as noise where it exceeds the stated one, if chance would give as much with a
        probability of at most ``significance``.
        """
        if not len(self):
            return self
        probe = np.random.default_rng(0).random((self.operator.shape[1], 2))
        readings = coordinate_ranks(np.vstack([self.operator @ probe, [[0, 0], [1, 1]]]))[:-2]
        if (derived := self.block == DERIVED).any():  # These are never merged.
            readings = np.column_stack([derived * (1 + np.arange(len(self))), readings])
        _, first, group, counts = np.unique(readings, True, True, True, axis=0)
        result, members, ends = self.take(first), np.argsort(group.ravel(), kind="stable"), np.cumsum(counts)
        for index in np.flatnonzero(counts > 1):
            rows = members[ends[index] - counts[index] : ends[index]]
            values, variance = self.values[rows], self.noise[rows] ** 2
            result.origin[index] = self.origin[rows[np.argmin(variance)]]
            if significance == 1 or _agreement(values, variance) <= significance:
                variance = variance + max(values.var(ddof=1) - variance.mean(), 0.0)
            weight = _weights(variance)
            result.values[index] = weight @ values / weight.sum()
            result.noise[index] = weight.sum() ** -0.5 if variance.all() else 0.0
            result.names[index] = " and ".join(self.names[rows])
        return result


Data: TypeAlias = Dataset | Sequence[Dataset] | Measurements | None


class Instruments(Protocol):
    """What a model lends for locating measurements of one of its states."""

    @property
    def timeline(self) -> Timeline | None: ...

    def point_values(self, expression: Any, cloud: Cloud, when: Array) -> Derived: ...

    def integral(self, form: Any, when: Array) -> Derived: ...


def _weights(variance: Array) -> Array:
    return 1 / variance if variance.all() else (variance == 0).astype(float)


def _agreement(values: Array, variance: Array) -> float:
    """The chance that measurements of one thing differ by as much as these."""
    noisy = variance > 0
    if not noisy.all() and np.ptp(values[~noisy]):
        return 0.0
    misfit = (values - np.average(values, weights=_weights(variance)))[noisy]
    return float(chdtrc(len(values) - 1, np.sum(misfit**2 / variance[noisy])))


def locate(space: Space, data: Data, label: str = "data", instruments: Instruments | None = None) -> Measurements:
    """Find ``data`` in ``space``. Times and derived measurements need a model's ``instruments``. Collective."""
    if isinstance(data, Measurements):
        return data
    timeline = None if instruments is None else instruments.timeline
    width = space.size * (1 if timeline is None else len(timeline.times))
    parts = [Measurements.of(sp.csr_matrix((0, width)), np.empty((0, space.points.shape[1])))]
    for origin, given in enumerate([] if data is None else list(data) if isinstance(data, list | tuple) else [data]):
        given = Observations.from_function(given) if isinstance(given, fd.Function) else given
        if not isinstance(given, Observations | Integral):
            raise InputError(f"{label} must be Observations, an Integral or a list of them, not {type(given).__name__}")
        if not len(given):
            continue
        if (given.times is None) != (timeline is None):
            wrong = (
                "needs times=, as the model is an Evolution" if timeline else "has times, but does not change in time"
            )
            raise InputError(f"{label} {wrong}")
        if instruments is None and (isinstance(given, Integral) or given.expression is not None):
            raise InputError(f"{label} takes point values of the field itself: derived measurements go in state_data")
        try:
            if isinstance(given, Integral):
                assert instruments is not None
                part = _locate_integral(space, given, instruments, width, origin)
            else:
                part = _locate_set(space, given, label, instruments, width)
        except InputError as error:
            if str(error).startswith(label):
                raise
            raise InputError(f"{label}: {error}") from None
        parts.append(replace(part, origin=np.full(len(part), origin)))
    return Measurements.stacked(parts)


def locate_unknowns(unknowns: Unknowns, data: Any, label: str = "parameter_data") -> Measurements:
    """Measurements of y, whose ``block`` is the part that they read. ``data`` is a dictionary by unknown."""
    fields = [unknown for unknown in unknowns if not unknown.space.scalar]
    if isinstance(data, dict):
        given = {unknowns.find(function, label): sets for function, sets in data.items()}
    elif len(fields) == 1 or data is None:
        given = dict.fromkeys(fields[:1], data)
    else:
        raise InputError(f"{label} must say which unknown it measures, as in {{y: observations}}")
    parts = [Measurements.of(sp.csr_matrix((0, unknowns.size)), np.empty((0, unknowns.items[0].space.points.shape[1])))]
    for unknown in (each for each in unknowns if each in given):
        if unknown.space.scalar:
            raise InputError(
                f"{label}: '{unknown.name}' is one number, so give what is known of it as its Normal prior"
            )
        found = locate(unknown.space, given[unknown], label)
        first = next(index for index, part in enumerate(unknowns.parts) if part.unknown is unknown)
        shift = sp.eye(unknown.space.size, unknowns.size, unknown.place.start, format="csr")
        operator = found.operator if unknown.space.size == unknowns.size else found.operator @ shift
        parts.append(replace(found, operator=operator, block=first + found.component))
    return Measurements.stacked(parts)


def _locate_integral(space: Space, data: Integral, instruments: Instruments, width: int, origin: int) -> Measurements:
    count, name = len(data), data.name or f"integral {origin}"
    times = np.full(count, np.nan) if data.times is None else data.times
    return Measurements.of(
        sp.csr_matrix((count, width)),
        np.zeros((count, space.points.shape[1])),
        values=data.values,
        noise=data.noise,
        block=DERIVED,
        names=[name + _at(time) for time in times],
        times=times,
        term=instruments.integral(data.form, times),
        entry=np.arange(count),
    )


def _locate_set(
    space: Space, data: Observations, label: str, instruments: Instruments | None, width: int
) -> Measurements:
    available = space.components
    if data.expression is not None:
        available = [(DERIVED, index) for index in np.ndindex(*data.expression.ufl_shape)]
    chosen = np.arange(len(available)) if data.component is None else np.atleast_1d(data.component)
    if chosen.dtype.kind not in "iu" or chosen.ndim != 1 or not ((chosen >= 0) & (chosen < len(available))).all():
        raise InputError(f"{label}: component {data.component!r} is not among the field's 0 to {len(available) - 1}")
    columns = data.values.size // len(data)
    if columns != len(chosen):
        raise InputError(
            f"{label} has {columns} value(s) a point for {len(chosen)} component(s): say which with component="
        )
    names = data.names or [f"point {index}" for index in range(len(data))]
    times, terms = np.full(len(data), np.nan) if data.times is None else data.times, np.full(columns, None)
    try:
        if data.expression is not None and instruments is not None:
            cloud, operator = Cloud(space.mesh, data.points), sp.csr_matrix((data.values.size, width))
            terms[:] = [instruments.point_values(data.expression[available[k][1]], cloud, times) for k in chosen]
        elif data.space is not None and data.space == space.V and data.component is None:
            operator = sp.identity(space.size, format="csr")  # Even where a discontinuous field has two values.
        else:
            operator = point_operator(space, data.points, chosen)
    except OutsideMeshError as error:
        if data.may_overhang and len(error.indices) < len(data):
            return _locate_set(space, data.without(error.indices), label, instruments, width)
        listed = ", ".join(f"{names[i]} at {tuple(data.points[i].tolist())}" for i in error.indices[:5])
        count = len(error.indices)
        raise OutsideMeshError(f"{label}: {count} of {len(data)} outside the mesh: {listed}", error.indices) from None
    if instruments is not None and instruments.timeline is not None and data.expression is None:
        operator = instruments.timeline.spread(operator, np.repeat(times, columns))
    tags = [f", component {index}" if len(available) > 1 else "" for index in chosen]
    return Measurements.of(
        operator,
        np.repeat(data.points, columns, axis=0),
        values=data.values.ravel(),
        noise=data.noise.ravel(),
        block=np.tile([available[index][0] for index in chosen], len(data)),
        names=np.array(
            [name + _at(time) + tag for name, time in zip(names, times, strict=True) for tag in tags], object
        ),
        component=np.tile(chosen, len(data)),
        times=np.repeat(times, columns),
        term=np.tile(terms, len(data)),
        entry=np.repeat(np.arange(len(data)), columns),
    )


def _at(time: float) -> str:
    return "" if np.isnan(time) else f" at time {time:g}"
