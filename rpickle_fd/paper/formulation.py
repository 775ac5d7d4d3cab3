"""How a problem with an expanded state is checked, posed, stored and judged."""

from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import scipy.sparse as sp

from rpickle_fd.forward.models.base import ForwardModel
from rpickle_fd.inference.cost import ProblemSizes
from rpickle_fd.inference.posing.arguments import Inputs
from rpickle_fd.inference.posing.builder import ProblemBuilder
from rpickle_fd.inference.posing.formulation import Formulation, Posed
from rpickle_fd.inference.posing.prior_specs import prior_signature
from rpickle_fd.inference.problem import Problem
from rpickle_fd.inference.scaling import ResidualScaling, equation_scales
from rpickle_fd.inference.settings import ENSEMBLE_SIZES, Settings
from rpickle_fd.inference.setup import Hyperparameters
from rpickle_fd.inference.time_estimate import Seconds
from rpickle_fd.observations.fitted_noise import FittedNoise
from rpickle_fd.observations.located import DERIVED
from rpickle_fd.observations.noise import Whitening
from rpickle_fd.priors.expansion import Expansion
from rpickle_fd.priors.fields import GaussianField, SnapshotField
from rpickle_fd.priors.prior import Prior, condition
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError, require_positive
from rpickle_fd.runtime.findings import Finding, Standard
from rpickle_fd.runtime.mpi.executor import Executor
from .cost import expanded_bytes, expanded_seconds
from .ensemble import StateBuilder
from .problem import ExpandedTerms, meets_conditions

NOT_EXPANDABLE = (
    "an expanded state, as in the paper, takes one scalar field of one steady model, known Dirichlet values and point "
    "values: leave out settings='paper', state_modes, ensemble_size, state_inflation and state_prior"
)
#: σ_r² is harmless while it blurs the state at the measurements by less than this share of their held-out variance.
#: Scaled, it stays within ``RESIDUAL_VARIANCES``.
HARMLESS = 0.25
RESIDUAL_VARIANCES = (1e-10, 1e-2)
#: Exact measurements are to be fitted to this share of their spread.
EXACT = 0.03
#: The arrays of a sparse matrix.
CSR = ("data", "indices", "indptr")


class PickleFormulation(Formulation):
    """The state's prior is the user's ensemble, which is read now, or else comes from forward solves."""

    name = "expanded"
    default_method = ExpandedTerms.default_method
    unused_settings = ("starts",)
    repeats_are_noise = True

    def __init__(self, model: ForwardModel, prior: Prior | None) -> None:
        steady = model.steady
        if steady is None or not steady.expandable:
            raise InputError(NOT_EXPANDABLE)
        self._equation = steady
        self._prior = None if prior is None else condition(steady.state_space, prior)

    def check(self, inputs: Inputs) -> None:
        settings, equation, prior = inputs.settings, self._equation, self._prior
        if settings.residual_variance is not None:
            require_positive("residual_variance", settings.residual_variance)
        needed = [settings.residual_variance] if prior else [settings.residual_variance, settings.ensemble_size]
        if not settings.cross_validate and None in needed:
            raise InputError("without cross_validate, give residual_variance and ensemble_size")
        if (inputs.state_data.block == DERIVED).any():
            raise InputError(NOT_EXPANDABLE)
        if prior is not None:
            if not isinstance(prior, SnapshotField):
                raise InputError("the state's prior must be an EnsemblePrior")
            if not meets_conditions(equation, prior.mean, prior.variance[equation.fixed]):
                raise InputError("the fields of the state's prior do not all satisfy the Dirichlet conditions")
        rank = prior.rank if prior else (settings.ensemble_size or ENSEMBLE_SIZES[-1]) - 1
        inputs.require_modes("state_modes", min(len(equation.free), rank), inputs.data.state, "_size − 1")

    @staticmethod
    def rank_bytes(sizes: ProblemSizes, settings: Settings) -> float:
        return expanded_bytes(sizes, settings)

    @staticmethod
    def seconds(sizes: ProblemSizes, settings: Settings, flop_rate: float) -> Seconds:
        return expanded_seconds(sizes, settings, flop_rate)

    def signature(self, inputs: Inputs) -> dict[str, Any]:
        return {} if self._prior is None else prior_signature("state prior", self._prior)

    def residual_variance(
        self, inputs: Inputs, choice: Hyperparameters, units: Array, blur: Callable[[], Array]
    ) -> float:
        """An expanded state needs one, so it is at least the largest harmless power of ten."""
        if inputs.settings.residual_variance is not None:
            return choice.residual_variance
        unit = 1.0
        if not inputs.settings.scale_residual:
            assert choice.fields is not None
            unit = float(np.median(equation_scales(self._equation, *choice.fields, units))) ** 2
        shares = unit * blur()
        shares = shares[shares > 0]
        wanted = 10 ** np.floor(np.log10(HARMLESS / np.median(shares))) if len(shares) else 1e-6
        return max(choice.residual_variance, unit * float(np.clip(wanted, *RESIDUAL_VARIANCES)))

    def pose(
        self, inputs: Inputs, priors: list[GaussianField], choice: Hyperparameters, builder: ProblemBuilder
    ) -> Posed:
        settings = inputs.settings
        data = choice.errors.added_to(inputs.data)
        all_modes = inputs.all_modes(condition(inputs.model.parameter_space, priors[0], data.parameter))
        states = StateBuilder(inputs, all_modes, data.state, choice, self._prior)
        held_out, executor = states.held_out, states.executor
        counts = states.counts
        if held_out is not None:
            left_open = [settings.parameter_modes is None, settings.state_modes is None]
            counts = executor.on_root(lambda: held_out.fewest_modes(states.counts, left_open, states.residual_variance))
        parameter = all_modes.truncated(counts[0])
        state = states.state.truncated(counts[1])
        if held_out is None:
            row_variance = np.zeros(len(self._equation.free))
            unresolved = np.zeros(len(parameter.mean)), np.zeros(len(state.mean))
        else:
            truncation = executor.on_root(lambda: held_out.truncation(counts))
            row_variance = truncation.residual_variance
            unresolved = parameter.tail_variance, truncation.state_variance
        stored = {f"state_{part.name}": getattr(state, part.name) for part in fields(state)}
        stored |= {"truncation_variance": row_variance, **_scaling_record(states.scaling)}
        figures = {
            "state_modes": len(state),
            "state_variance_share": state.share,
            "ensemble_size": states.size,
            "failed_forward_solves": states.failed,
            "residual_variance": states.residual_variance,
        }
        return Posed(parameter, unresolved, stored, figures)

    def problem(self, inputs: Inputs, posed: Posed) -> Problem:
        comm = Executor(inputs.model.comm, inputs.ensemble).comm
        state = Expansion(*(posed.state[f"state_{part.name}"] for part in fields(Expansion)))
        return Problem(
            inputs.model,
            posed.parameter.shared(comm),
            state.shared(comm),
            posed.settings["residual_variance"],
            scaling=_scaling_from(posed.state, inputs.model.unknowns.size),
            truncation_variance=posed.state["truncation_variance"],
            unresolved_variances=posed.unresolved_variances,
        )

    def remarks(self, settings: Mapping[str, Any]) -> list[Finding]:
        failed = settings["failed_forward_solves"]
        if not failed:
            return []
        sentence = f"{failed} of the {settings['ensemble_size']} forward solves for the state's prior failed."
        return [Finding(sentence, "They were left out; more robust solver_parameters would keep them.")]

    def standard(self, inputs: Inputs, errors: FittedNoise) -> Standard:
        data = inputs.data
        size = np.sqrt(data.group_means(data.joined("values") ** 2))
        exact = EXACT * np.where(data.spreads > 0, data.spreads, size + 1e-300)
        fitted = errors.added_to(data)
        rows = np.flatnonzero(data.of_state)
        noise = np.where(fitted.state.noise > 0, fitted.state.noise, exact[data.group[rows]])
        whitening = Whitening(noise, fitted.state.noise_blocks())
        remedy = "Lower residual_variance and keep more modes, or leave the state free, as it is by default."
        return Standard(data, errors, rows, noise, whitening, remedy, solved=False, in_loss=False)


def _scaling_record(scaling: ResidualScaling | None) -> dict[str, Array]:
    if scaling is None:
        return {}
    return {"scaling_offset": scaling.offset} | {f"scaling_slope_{part}": getattr(scaling.slope, part) for part in CSR}


def _scaling_from(record: Mapping[str, Any], columns: int) -> ResidualScaling | None:
    if "scaling_offset" not in record:
        return None
    offset = record["scaling_offset"]
    parts = tuple(record[f"scaling_slope_{part}"] for part in CSR)
    return ResidualScaling(offset, sp.csr_matrix(parts, shape=(len(offset), columns)))
