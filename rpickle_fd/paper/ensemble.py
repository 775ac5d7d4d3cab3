"""The state's expansion, from an ensemble that is as large as it needs to be."""

import dataclasses
from functools import cached_property, partial

import numpy as np

from rpickle_fd.inference.hyperparameters import Hyperparameters
from rpickle_fd.inference.model_error import ResidualScaling, state_units
from rpickle_fd.inference.posing.inputs import InversionInputs
from rpickle_fd.observations.located import LocatedObservations
from rpickle_fd.priors.expansion import Expansion
from rpickle_fd.priors.fields import GaussianField, SnapshotField
from rpickle_fd.runtime.arrays import Array
from .relay import Relay
from .scaling import scaling_at_means
from .state_prior import parameter_draws, prior_of_states, solve_draws
from .truncation import NEGLIGIBLE, HeldOutMembers

#: The sizes through which the state's ensemble grows until it can represent the members held out of it.
ENSEMBLE_SIZES = (250, 500, 1000, 2000, 4000)
#: The draws that are kept out of every ensemble.
HELD_OUT_MEMBERS = range(10**9, 10**9 + 100)


class StateExpansionBuilder:
    """Grows the state's ensemble until its expansion can represent the members that were held out of it.

    Attributes:
        state: the expansion of the state, conditioned on its ``data``.
        counts: the most modes that the parameter and the state may keep.
        held_out: the held-out members, unless the truncation error is ignored.
        scaling, residual_variance: the scaling of the residual if there is one, and σ_r² in its units.
    """

    def __init__(
        self,
        inputs: InversionInputs,
        parameter: Expansion,
        data: LocatedObservations,
        hyperparameters: Hyperparameters,
        given: GaussianField | None,
    ) -> None:
        """Build the expansion, from the user's ensemble if one is ``given``, or from draws of the ``parameter``."""
        self._inputs = inputs
        self._parameter = parameter
        self._data = data
        self._hyperparameters = hyperparameters
        relay = Relay(inputs.model)
        self.equation = relay.equation
        self.executor = relay.executor(inputs.ensemble)
        self.scaling: ResidualScaling | None = None
        self.held_out: HeldOutMembers | None = None
        self.residual_variance = hyperparameters.residual_variance
        #: The members that were tried, and those whose solve failed.
        self.size = self.failed = 0
        if isinstance(given, SnapshotField):
            self.size = len(given.anomalies)
            self._expand(dataclasses.replace(given, anomalies=given.anomalies.copy()))
        else:
            self._grow()

    def _grow(self) -> None:
        """Solve for more and more members, until the truncation error is negligible or hardly falls."""
        equation, executor = self.equation, self.executor
        states = np.empty((0, equation.state_space.size))
        sizes = self._sizes()
        previous_error = np.inf
        for size in sizes:
            more, failed = solve_draws(equation, self._parameter, range(self.size, size), self._inputs.seed, executor)
            states = np.vstack([states, more]) if len(states) else more
            del more
            self.size = size
            self.failed += len(failed)
            last = size == sizes[-1]
            self._expand(prior_of_states(equation, states if last else states.copy(), self.failed, executor))
            if last or self.held_out is None:
                return
            error = executor.on_root(partial(self.held_out.truncation, self.counts)).size
            if error <= NEGLIGIBLE * self.residual_variance or error > 0.7 * previous_error:
                return
            previous_error = error

    def _sizes(self) -> list[int]:
        """Return the sizes through which the ensemble may grow."""
        settings = self._inputs.settings
        if settings.ensemble_size is not None:
            return [settings.ensemble_size]
        least = 2 * (len(self._data) + int(settings.state_modes or 0))
        sizes = [size for size in ENSEMBLE_SIZES if size >= least] or [max(ENSEMBLE_SIZES[-1], least)]
        enough = [size for size in sizes if size >= 1.3 * len(self.equation.free)]
        sizes = [size for size in sizes if not enough or size <= enough[0]]
        return sizes if settings.truncation_error else sizes[-1:]

    def _expand(self, prior: SnapshotField) -> None:
        """Inflate, condition and expand ``prior``, whose memory is taken over."""
        inputs, parameter = self._inputs, self._parameter
        equation, settings = self.equation, inputs.settings
        assert settings.state_inflation is not None
        if settings.scale_residual and self.scaling is None:
            self._set_scaling(prior)
        np.multiply(prior.anomalies, np.sqrt(settings.state_inflation), out=prior.anomalies)
        prior = SnapshotField(prior.space, prior.mean, prior.anomalies)
        gain = prior.gain(self._data) if settings.truncation_error else None
        field = prior.conditioned(self._data, in_place=True)
        wanted = settings.state_modes
        self.state = inputs.expand(
            field, min(wanted, field.rank) if isinstance(wanted, int) else wanted, inputs.ensemble
        )
        self.counts = [len(parameter.truncated(settings.parameter_modes or len(parameter))), len(self.state)]
        if gain is not None:
            anomalies = self._members[1] - prior.mean
            unexplained = anomalies - (self._data.operator @ anomalies.T).T @ gain
            self.held_out = HeldOutMembers(equation, self.scaling, (parameter, self.state), self._members, unexplained)

    @cached_property
    def _members(self) -> tuple[Array, Array]:
        """The parameters and the states of the held-out members whose solves converge. Collective."""
        parameter, seed = self._parameter, self._inputs.seed
        states, failed = solve_draws(self.equation, parameter, HELD_OUT_MEMBERS, seed, self.executor)
        return parameter_draws(parameter, seed, np.setdiff1d(HELD_OUT_MEMBERS, failed)), states

    def _set_scaling(self, prior: SnapshotField) -> None:
        """Scale the residual by the state's ``prior``, and convert an estimated σ_r² to those units."""
        equation, parameter = self.equation, self._parameter
        units = state_units(equation, prior.mean, prior.variance)
        self.scaling = self.executor.on_root(lambda: scaling_at_means(equation, parameter, prior))
        if self._inputs.settings.residual_variance is None:
            # σ_r² was estimated in units of a first estimate of the state's standard deviation.
            ratios = [
                first / units[block][0]
                for first, block in zip(self._hyperparameters.state_units, prior.space.blocks, strict=True)
            ]
            self.residual_variance *= float(np.exp(2 * np.mean(np.log(ratios))))
