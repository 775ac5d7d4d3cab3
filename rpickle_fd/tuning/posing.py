"""Poses the PICKLE problem: fit, condition and expand both priors, with the open settings chosen from the data."""

import dataclasses
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..priors.expansion import Expansion
from ..priors.fields import KernelField
from ..priors.fit import fit_prior
from ..priors.kernels import Kernel, Matern
from ..priors.prior import GaussianPrior, Prior, condition
from ..problem.scaling import Scaling
from .ensemble import StateBuilder
from .inputs import Inputs
from .selection import Choice
from .settings import Settings


@dataclass(frozen=True, eq=False)
class Posed:
    """The parts of a :class:`Problem`, with a ``record`` of the choices behind them."""

    parameter: Expansion
    state: Expansion
    residual_variance: float
    scaling: Scaling | None
    truncation_variance: Array
    unresolved_variances: tuple[Array, Array]
    record: dict[str, Any]


def pose(inputs: Inputs, choice: Choice | None) -> Posed:
    settings = inputs.settings
    scatter = np.array(choice.scatter) if choice else np.zeros(1 + len(inputs.model.state_space.blocks))
    prior, record = _parameter_prior(inputs, choice)
    field = condition(inputs.model.parameter_space, prior, inputs.parameter_data.merged().with_noise(scatter[0]))
    wanted = settings.parameter_modes
    whole = inputs.expand(field, None)
    if wanted is not None and (wanted > len(whole) if wanted >= 1 else wanted > whole.share):
        whole = inputs.expand(field, wanted)
    u_data = inputs.state_data.merged()
    builder = StateBuilder(inputs, whole, u_data.with_noise(scatter[1 + u_data.block]), choice)
    counts = builder.counts
    truncation = None
    if builder.held_out is not None:
        held_out, free = builder.held_out, [wanted is None, settings.state_modes is None]
        counts = builder.team.once(lambda: held_out.fewest_modes(builder.counts, free, builder.residual_variance))
        truncation = builder.team.once(lambda: held_out.truncation(counts))
    parameter, state = whole.truncated(counts[0]), builder.state.truncated(counts[1])
    record |= {
        "parameter_modes": len(parameter),
        "state_modes": len(state),
        "parameter_variance_share": parameter.share,
        "state_variance_share": state.share,
        "ensemble_size": builder.size,
        "failed_forward_solves": builder.failed,
        "residual_variance": builder.residual_variance,
        "parameter_scatter": float(np.sqrt(scatter[0])),
        "state_scatter": np.sqrt(scatter[1:]).tolist(),
    }
    chosen = [name for name, value in vars(settings).items() if value is None and record.get(name) is not None]
    record = {**described(settings), **record, "chosen_from_data": chosen}
    if truncation is None:
        row_variance, unresolved = np.zeros(len(inputs.model.free)), (0 * parameter.weights, 0 * state.weights)
    else:
        row_variance, unresolved = truncation.residual_variance, (parameter.tail_variance, truncation.state_variance)
    return Posed(parameter, state, builder.residual_variance, builder.scaling, row_variance, unresolved, record)


def described(settings: Settings) -> dict[str, Any]:
    """The settings in plain values."""
    plain = {field.name: getattr(settings, field.name) for field in dataclasses.fields(settings)}
    if not isinstance(settings.mean, numbers.Real | None):
        plain["mean"] = "a field"
    if settings.smoothness == np.inf:
        plain["smoothness"] = "inf"
    return {name: np.asarray(value).tolist() for name, value in plain.items()}


def _parameter_prior(inputs: Inputs, choice: Choice | None) -> tuple[Prior, dict[str, Any]]:
    settings = inputs.settings
    if inputs.prior is not None:
        return inputs.prior, {"prior": "a kernel" if isinstance(inputs.prior, KernelField) else "an ensemble"}
    if choice is None:
        given = {name: getattr(settings, name) for name in ("mean", "variance", "length")}
        space, smoothness = inputs.model.parameter_space, settings.smoothness or 2.5
        prior = fit_prior(space, inputs.parameter_data, smoothness=smoothness, **given)
        found = {**vars(prior.kernel), "mean": prior.mean}
    else:
        found = choice.prior
        mean = found["mean"] if settings.mean is None else settings.mean
        prior = GaussianPrior(_chosen_kernel(found), mean)
    return prior, {name: value for name, value in found.items() if getattr(settings, name, None) is None}


def _chosen_kernel(found: dict[str, Any]) -> Kernel:
    """The Matérn kernel, plus the uncertainty of the mean, plus any variation on the scale of the mesh."""
    matern = Matern(found["smoothness"], found["variance"], found["length"])
    fine = Matern(0.5, found["fine_variance"], found["fine_length"]) if found["fine_variance"] else None
    return lambda a, b: matern(a, b) + found["mean_variance"] + (fine(a, b) if fine else 0.0)
