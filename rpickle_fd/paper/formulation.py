"""Poses the paper's problem, with an expanded state, from the inputs of :func:`pose`."""

from dataclasses import replace
from typing import Any

import numpy as np

from rpickle_fd.inference.hyperparameters import Hyperparameters
from rpickle_fd.inference.model_error import equation_scales
from rpickle_fd.inference.posing.formulation import Formulation
from rpickle_fd.inference.posing.inputs import InversionInputs
from rpickle_fd.inference.posing.prior_specs import prior_signature
from rpickle_fd.inference.problem import Provenance
from rpickle_fd.inference.settings import Settings
from rpickle_fd.observations.fitted_noise import FittedNoise
from rpickle_fd.observations.likelihood import Likelihood
from rpickle_fd.observations.located import DERIVED
from rpickle_fd.priors.fields import SnapshotField
from rpickle_fd.priors.prior import Prior, condition
from rpickle_fd.runtime.errors import InputError, require_positive
from rpickle_fd.runtime.findings import Finding
from .cost import pickle_cost
from .ensemble import ENSEMBLE_SIZES, StateExpansionBuilder
from .problem import PickleProblem, meets_dirichlet_conditions

NOT_EXPANDABLE = (
    "an expanded state, as in the paper, takes one scalar field of one steady model, known Dirichlet values and point "
    "values: leave out settings='paper', state_modes, ensemble_size, state_inflation and state_prior"
)
#: σ_r² is harmless while it blurs the state at the measurements by less than this share of their leave-one-out
#: variance. Scaled, it stays within ``RESIDUAL_VARIANCES``.
HARMLESS = 0.25
RESIDUAL_VARIANCES = (1e-10, 1e-2)
#: Exact measurements are to be fitted to this share of their spread.
EXACT = 0.03
#: The factor on the state's prior covariance, unless ``state_inflation`` is given.
STATE_INFLATION = 10.0


def asks_for_expanded_state(settings: Settings, state_prior: Prior | None) -> bool:
    """Return whether the user has given anything that only an expanded state has."""
    given = settings.state_modes, settings.ensemble_size, settings.state_inflation, state_prior
    return any(each is not None for each in given)


class PickleFormulation(Formulation):
    """The paper's formulation. The state's prior is the user's ensemble, or else comes from forward solves."""

    name = "expanded"
    problem_class = PickleProblem
    significance = 1.0
    needs_model_error_effect = True
    cost = staticmethod(pickle_cost)

    def __init__(self, inputs: InversionInputs, state_prior: Prior | None = None) -> None:
        settings, equation = inputs.settings, inputs.model.steady
        if (
            equation is None
            or not equation.has_one_field_and_known_boundary
            or (inputs.state_data.block == DERIVED).any()
        ):
            raise InputError(NOT_EXPANDABLE)
        inputs.require_gaussian("an expanded state, as in the paper,")
        prior = None if state_prior is None else condition(equation.state_space, state_prior)
        if settings.residual_variance is not None:
            require_positive("residual_variance", settings.residual_variance)
        needed = [settings.residual_variance] if prior else [settings.residual_variance, settings.ensemble_size]
        if not settings.cross_validate and None in needed:
            raise InputError("without cross_validate, give residual_variance and ensemble_size")
        if prior is not None:
            if not isinstance(prior, SnapshotField):
                raise InputError("the state's prior must be an EnsemblePrior")
            if not meets_dirichlet_conditions(equation, prior.mean, prior.variance[equation.fixed]):
                raise InputError("the fields of the state's prior do not all satisfy the Dirichlet conditions")
        rank = prior.rank if prior else (settings.ensemble_size or ENSEMBLE_SIZES[-1]) - 1
        inputs.require_modes("state_modes", min(len(equation.free), rank), inputs.data.state, "_size − 1")
        super().__init__(inputs)
        self._equation = equation
        self._state_prior = prior

    @staticmethod
    def with_defaults(settings: Settings) -> Settings:
        return settings.replace(state_inflation=settings.state_inflation or STATE_INFLATION)

    def fingerprint(self) -> dict[str, Any]:
        return {} if self._state_prior is None else prior_signature("state prior", self._state_prior)

    def problem(self, hyperparameters: Hyperparameters) -> PickleProblem:
        inputs, settings = self.inputs, self.inputs.settings
        hyperparameters = replace(hyperparameters, residual_variance=self._residual_variance(hyperparameters))
        data = hyperparameters.noise.added_to(inputs.data)
        kriged = condition(inputs.model.parameter_space, self.builder.priors(hyperparameters)[0], data.parameter)
        all_modes = inputs.all_modes(kriged, inputs.ensemble)
        states = StateExpansionBuilder(inputs, all_modes, data.state, hyperparameters, self._state_prior)
        held_out, on_root, counts = states.held_out, states.executor.on_root, states.counts
        if held_out is not None:
            left_open = [settings.parameter_modes is None, settings.state_modes is None]
            counts = on_root(lambda: held_out.fewest_modes(states.counts, left_open, states.residual_variance))
        parameter = all_modes.truncated(counts[0])
        state = states.state.truncated(counts[1])
        truncation = None if held_out is None else on_root(lambda: held_out.truncation(counts))
        chosen = {
            "parameter_modes": len(parameter),
            "state_modes": len(state),
            "state_variance_share": state.variance_fraction,
            "ensemble_size": states.size,
            "failed_forward_solves": states.failed,
        }
        failures = Finding(
            f"{states.failed} of the {states.size} forward solves for the state's prior failed.",
            "They were left out; more robust solver_parameters would keep them.",
        )
        return PickleProblem(
            inputs.model,
            parameter,
            state,
            states.residual_variance,
            scaling=states.scaling,
            truncation_variance=truncation.residual_variance if truncation else 0.0,
            unresolved_variances=(parameter.tail_variance, truncation.state_variance) if truncation else None,
            likelihood=self._likelihood(hyperparameters.noise),
            provenance=Provenance(chosen, findings=[failures] if states.failed else []),
        )

    def _residual_variance(self, hyperparameters: Hyperparameters) -> float:
        """Return σ_r². An expanded state needs one, so an open one is at least the largest harmless power of ten."""
        if self.inputs.settings.residual_variance is not None:
            return hyperparameters.residual_variance
        assert hyperparameters.linearization_point is not None and hyperparameters.model_error_effect is not None
        unit = 1.0
        if not self.inputs.settings.scale_residual:
            scales = equation_scales(
                self._equation, *hyperparameters.linearization_point, np.array(hyperparameters.state_units)
            )
            unit = float(np.median(scales)) ** 2
        shares = unit * hyperparameters.model_error_effect
        shares = shares[shares > 0]
        wanted = 10 ** np.floor(np.log10(HARMLESS / np.median(shares))) if len(shares) else 1e-6
        return max(hyperparameters.residual_variance, unit * float(np.clip(wanted, *RESIDUAL_VARIANCES)))

    def _likelihood(self, fitted: FittedNoise) -> Likelihood:
        """Return the likelihood of the state's observations, by which the samples are judged."""
        data = self.inputs.data
        size = np.sqrt(data.group_means(data.column("values") ** 2))
        for_exact = EXACT * np.where(data.group_stds > 0, data.group_stds, size + 1e-300)
        std = np.where(fitted.added_to(data).column("noise") > 0, data.column("noise"), for_exact[data.group])
        return Likelihood(data, np.flatnonzero(data.is_state), std, fitted)
