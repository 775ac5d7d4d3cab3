"""The state's expansion, from an ensemble that is as large as it needs to be."""

import dataclasses

import numpy as np

from ..arrays import Array
from ..data.measurements import Measurements
from ..priors.expansion import Expansion
from ..priors.fields import SnapshotField
from ..problem.arguments import Inputs
from ..problem.choice import Choice
from ..problem.scaling import Scaling, residual_scaling, state_units
from ..problem.settings import ENSEMBLE_SIZES
from .state_prior import ParameterDraws, prior_of_states, solve_draws
from .truncation import NEGLIGIBLE, HeldOutMembers

#: The draws that are kept out of every ensemble.
HELD_OUT_MEMBERS = range(10**9, 10**9 + 100)


class StateBuilder:
    """Grows the state's ensemble until its expansion holds the members that were left out of it."""

    def __init__(self, inputs: Inputs, parameter: Expansion, data: Measurements, choice: Choice | None) -> None:
        self._inputs, self._parameter, self._data, self._choice = inputs, parameter, data, choice
        model, settings = inputs.model, inputs.settings
        self.team = model.team(inputs.ensemble)
        self.scaling: Scaling | None = None
        self.held_out: HeldOutMembers | None = None
        self.residual_variance = settings.residual_variance or (choice.residual_variance if choice else np.nan)
        self.size = self.failed = 0
        self._members: tuple[Array, Array] | None = None
        if isinstance(inputs.state_prior, SnapshotField):
            self.size = len(inputs.state_prior.anomalies)
            self._build(dataclasses.replace(inputs.state_prior, anomalies=inputs.state_prior.anomalies.copy()))
            return
        states, previous, sizes = np.empty((0, model.state_space.size)), np.inf, self._sizes()
        for size in sizes:
            more, failed = solve_draws(model, parameter, range(self.size, size), inputs.seed, self.team)
            states = np.vstack([states, more]) if len(states) else more
            del more
            self.size, self.failed = size, self.failed + len(failed)
            self._build(prior_of_states(model, states if size == sizes[-1] else states.copy(), self.failed, self.team))
            if size == sizes[-1] or (held_out := self.held_out) is None:
                break
            error = self.team.once(lambda: held_out.truncation(self.counts).size)  # noqa: B023
            if error <= NEGLIGIBLE * self.residual_variance or error > 0.7 * previous:
                break
            previous = error

    def _sizes(self) -> list[int]:
        settings = self._inputs.settings
        if settings.ensemble_size is not None:
            return [settings.ensemble_size]
        least = 2 * (len(self._data) + int(settings.state_modes or 0))
        sizes = [size for size in ENSEMBLE_SIZES if size >= least] or [max(ENSEMBLE_SIZES[-1], least)]
        enough = [size for size in sizes if size >= 1.3 * len(self._inputs.model.free)]
        sizes = [size for size in sizes if not enough or size <= enough[0]]
        return sizes if settings.truncation_error else sizes[-1:]

    def _build(self, prior: SnapshotField) -> None:
        """Inflate, condition and expand ``prior``, whose memory is taken over."""
        inputs, parameter, team = self._inputs, self._parameter, self.team
        model, settings = inputs.model, inputs.settings
        if settings.scale_residual and self.scaling is None:
            self._scale(prior)
        np.multiply(prior.anomalies, np.sqrt(settings.state_inflation), out=prior.anomalies)
        prior = SnapshotField(prior.space, prior.mean, prior.anomalies)
        gain = prior.gain(self._data) if settings.truncation_error else None
        field = prior.conditioned(self._data, in_place=True)
        wanted = settings.state_modes
        self.state = inputs.expand(field, min(wanted, field.rank) if isinstance(wanted, int) else wanted)
        self.counts = [len(parameter.truncated(settings.parameter_modes or len(parameter))), len(self.state)]
        if gain is not None:
            if self._members is None:
                states, failed = solve_draws(model, parameter, HELD_OUT_MEMBERS, inputs.seed, team)
                self._members = ParameterDraws(parameter, inputs.seed)(np.setdiff1d(HELD_OUT_MEMBERS, failed)), states
            anomalies = self._members[1] - prior.mean
            unexplained = anomalies - (self._data.operator @ anomalies.T).T @ gain
            self.held_out = HeldOutMembers(model, self.scaling, (parameter, self.state), self._members, unexplained)

    def _scale(self, prior: SnapshotField) -> None:
        model, parameter = self._inputs.model, self._parameter
        units = state_units(model, prior.mean, prior.variance)
        self.scaling = self.team.once(lambda: residual_scaling(model, parameter, prior))
        if self._choice is not None and self._inputs.settings.residual_variance is None:
            # The choice was made in units of a first estimate of the state's spread.
            ratios = [
                first / units[block][0] for first, block in zip(self._choice.units, prior.space.blocks, strict=True)
            ]
            self.residual_variance *= float(np.exp(2 * np.mean(np.log(ratios))))
