"""The posterior of a state that changes in time."""

import numbers
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from rpickle_fd.forward.models.base import StateLayout
from rpickle_fd.forward.spaces.points import point_operator
from rpickle_fd.forward.timeline import Timeline
from rpickle_fd.inference.problem import IdentityMap
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError
from rpickle_fd.runtime.mpi.consistency import require_same
from rpickle_fd.runtime.mpi.sample_array import row_batches
from .field import FieldPosterior, Values

#: Gives the states at a time past the last: a row for each sample, and then one for the MAP.
Forecast = Callable[[float], Array]
#: Gives an operator times the states at all the times, in the same rows, by solving for each sample again.
Solver = Callable[[sp.csr_matrix], Array]


class History(FieldPosterior):
    """The posterior of a state that changes in time. As a :class:`FieldPosterior`, it is that at the last time.

    Attributes:
        times: the times of the model's steps.
        kept_times: the times at which the samples store the state. At the others it is solved for again.

    Example:
        >>> posterior.state.at_time(0.5).mean
        >>> posterior.state.at([(0.5, 0.5), (0.5, 0.5)], times=[0.1, 0.2]).std
    """

    def __init__(
        self, name: str, layout: StateLayout, states: Array, mode: Array, forecast: Forecast, solver: Solver
    ) -> None:
        """Take the samples' ``states`` at the kept times, a row for each, and the MAP's state ``mode`` at all times."""
        assert layout.times is not None
        self.times = layout.times
        self._kept = np.arange(len(self.times)) if layout.kept is None else layout.kept
        self.kept_times = self.times[self._kept]
        self._layout = layout
        self._timeline = Timeline(self.times)
        self._states = states
        self._mode = mode
        self._forecast = forecast
        self._solver = solver
        space = layout.space
        last = slice(-space.size, None)
        super().__init__(name, space, IdentityMap(), states[:, last], mode[last], np.zeros(space.size))

    def at_time(self, time: float) -> FieldPosterior:
        """Return the posterior of the state at any time. Collective.

        Args:
            time: the time. The state is linear between steps, and a forecast past the last.

        Returns:
            The :class:`FieldPosterior` at that time.

        Raises:
            InputError: if ``time`` is not a finite number, or it takes solves and the posterior was loaded without a
                model.
        """
        require_same(self.space.comm, {"time": time})
        if not isinstance(time, numbers.Real) or not np.isfinite(time):
            raise InputError(f"the time must be one finite number, not {time!r}")
        size = self.space.size
        if self._timeline.is_past(time):
            rows = self._forecast(float(time))
        elif not is_time_kept(self._layout, float(time)):
            rows = self._solver(self._timeline.spread(sp.identity(size, format="csr"), np.full(size, time)))
        else:
            weights = self._timeline.weights(np.array([time], dtype=float))

            def read(places: Array, states: Array) -> Array:
                return np.tensordot(weights.data, [states[:, k * size : (k + 1) * size] for k in places], 1)

            in_samples = np.searchsorted(self._kept, weights.indices)
            samples = [read(in_samples, batch) for batch in row_batches(self._states)]
            rows = np.vstack([*samples, read(weights.indices, self._mode[None])])
        return self._posterior_of_rows(rows)

    def at(self, points: ArrayLike, times: ArrayLike | None = None) -> Values:
        """Compute the statistics at any points and times. Collective.

        Args:
            points: the coordinates, with a row for each point.
            times: one time for all the points, or one for each. The default is the last time.

        Returns:
            The :class:`Values`, with an entry for each point, or a row if the state has components.

        Raises:
            InputError: if there are not as many times as points, or as for :meth:`at_time`.
        """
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
        is_kept = np.isin(when, [time for time in np.unique(when).tolist() if is_time_kept(self._layout, time)])
        if not is_kept.all():  # One solve for each sample serves all those times.
            rows = self._solver(self._timeline.spread(operator[~is_kept], when[~is_kept]))
            table[:, ~is_kept] = list(vars(self._posterior_of_rows(rows).values).values())
        for time in np.unique(when[is_kept]):
            table[:, when == time] = list(vars(self.at_time(time).statistics_of(operator[when == time])).values())
        return self._reshaped(Values(*table), len(where))

    def _posterior_of_rows(self, rows: Array) -> FieldPosterior:
        """Return the posterior whose samples are all ``rows`` but the last, which is the MAP."""
        return FieldPosterior(self.name, self.space, IdentityMap(), rows[:-1], rows[-1], np.zeros(rows.shape[1]))


def is_time_kept(state: StateLayout, time: float | None) -> bool:
    """Return whether the samples store what it takes to read the ``state`` at ``time``. A forecast takes the last."""
    if state.kept is None or state.times is None or time is None:
        return True
    timeline = Timeline(state.times)
    if timeline.is_past(time) or not timeline.has_begun(time):
        return True
    return bool(np.isin(list(timeline.level_weights(time)), state.kept).all())
