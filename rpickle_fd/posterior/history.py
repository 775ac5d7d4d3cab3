"""The posterior of a state that changes in time."""

import numbers
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..data.timeline import Timeline
from ..errors import InputError
from ..parallel.agreement import require_same
from ..parallel.table import batches
from ..problem.terms import Nodal
from ..spaces.points import point_operator
from ..spaces.space import Space
from .field import FieldPosterior, Values

#: Gives the states at a time past the last: a row for each sample, and then one for the MAP.
Forecast = Callable[[float], Array]


class History(FieldPosterior):
    """The state of an :class:`Evolution`. Its own statistics are those at the last of ``times``."""

    def __init__(self, name: str, space: Space, times: Array, states: Array, mode: Array, forecast: Forecast) -> None:
        self.times = times
        self._states = states
        self._mode = mode
        self._forecast = forecast
        last = slice(-space.size, None)
        super().__init__(name, space, Nodal(), states[:, last], mode[last], np.zeros(space.size))

    def at_time(self, time: float) -> FieldPosterior:
        """The posterior at any time: linear between steps, and a forecast past the last. Collective."""
        require_same(self.space.comm, {"time": time})
        if not isinstance(time, numbers.Real) or not np.isfinite(time):
            raise InputError(f"the time must be one finite number, not {time!r}")
        size = self.space.size
        if Timeline(self.times).is_past(time):
            rows = self._forecast(float(time))
        else:
            weights = Timeline(self.times).weights(np.array([time], dtype=float))

            def read(states: Array) -> Array:
                levels = [states[:, k * size : (k + 1) * size] for k in weights.indices]
                return np.tensordot(weights.data, levels, 1)

            rows = np.vstack([*map(read, batches(self._states)), read(self._mode[None])])
        return FieldPosterior(self.name, self.space, Nodal(), rows[:-1], rows[-1], self.extra_variance)

    def at(self, points: ArrayLike, times: ArrayLike | None = None) -> Values:
        """The statistics at ``points``, at the last time or at ``times``: one for all, or one for each. Collective."""
        require_same(self.space.comm, {"times": None if times is None else np.asarray(times)})
        if times is None:
            return super().at(points)
        where = np.asarray(points, dtype=float).reshape(-1, self.space.points.shape[1])
        if np.shape(times) not in ((), (len(where),)):
            raise InputError(f"lengths differ: {len(where)} points but times has shape {np.shape(times)}")
        operator = point_operator(self.space, where)
        width = operator.shape[0] // len(where)
        when = np.repeat(np.broadcast_to(times, len(where)), width)
        table = np.empty((3, operator.shape[0]))
        for time in np.unique(when):
            table[:, when == time] = list(vars(self.at_time(time).through(operator[when == time])).values())
        return self.shaped(Values(*table), len(where))
