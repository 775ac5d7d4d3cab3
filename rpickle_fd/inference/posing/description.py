"""The stage that makes the priors from the inputs and the choices, and records all the settings behind them."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from rpickle_fd.inference.settings import Settings
from rpickle_fd.inference.setup import Hyperparameters
from rpickle_fd.observations.fitted_noise import SMOOTHNESS, FittedNoise
from rpickle_fd.paper.fit_prior import fit_prior
from rpickle_fd.priors.fields import GaussianField, KernelField
from rpickle_fd.priors.normal import PriorMean
from rpickle_fd.priors.stacked import parts_of
from rpickle_fd.priors.vecchia import VecchiaFactor
from .arguments import Inputs
from .builder import ProblemBuilder
from .formulation import Posed
from .prior_specs import MATERN, PriorSpec


def make_priors(inputs: Inputs, choice: Hyperparameters | None, builder: ProblemBuilder) -> Posed:
    """Without a ``choice`` there is no scatter, and open priors are fitted to their own data. Collective."""
    settings, kind = inputs.settings, inputs.kind
    if choice is None:
        choice = Hyperparameters(
            [None] * len(inputs.prior_specs), settings.residual_variance or 0.0, FittedNoise.none(inputs.data)
        )
    priors, descriptions = [], []
    for index in range(len(inputs.prior_specs)):
        prior, description = _prior(inputs, index, choice, builder)
        priors.append(prior)
        descriptions.append(description)
    posed = kind.pose(inputs, priors, choice, builder)

    # The first prior that was left open is described at the top, as is the only one.
    record = dict(next((found for found in descriptions if "prior" not in found), descriptions[0]))
    if len(descriptions) > 1:
        record["priors"] = {spec.part.name: found for spec, found in zip(inputs.prior_specs, descriptions, strict=True)}
    errors = [part.error for part in parts_of(posed.parameter) if isinstance(part, VecchiaFactor)]
    record |= {
        "state": kind.name,
        "root": "sparse" if errors else "modes",
        "root_error": max(errors, default=0.0),
        "parameter_modes": len(posed.parameter),
        "parameter_variance_share": posed.parameter.share,
        **_scatter(inputs, choice),
        "shared_errors": _shared_errors(inputs, choice),
        **posed.settings,
    }
    left_open = [name for name, value in vars(settings).items() if value is None and name not in kind.unused_settings]
    chosen = [name for name in left_open if record.get(name) is not None]
    return replace(posed, settings={**posed.settings, **settings.described(), **record, "chosen_from_data": chosen})


def _scatter(inputs: Inputs, choice: Hyperparameters) -> dict[str, Any]:
    """As standard deviations: the largest of each field, and that of each group."""
    pairs = list(zip(inputs.data.groups, np.sqrt(choice.errors.scatter).tolist(), strict=True))

    def largest(kind: str, block: int | None = None) -> float:
        matching = [value for group, value in pairs if group.kind == kind and block in (None, group.block)]
        return max(matching, default=0.0)

    blocks = max(len(state.space.blocks) for state in inputs.model.states)
    return {
        "parameter_scatter": largest("parameter"),
        "state_scatter": [largest("state", block) for block in range(blocks)],
        "scatter": {group.label: value for group, value in pairs},
    }


def _shared_errors(inputs: Inputs, choice: Hyperparameters) -> dict[str, Any]:
    return {
        each.label(inputs.data): {
            "smoothness": SMOOTHNESS,
            "variance": each.variance,
            "length": each.length,
            "in_time": each.in_time,
            "noise_factor": each.independent_fraction**0.5,
        }
        for each in choice.errors.correlated
    }


def _prior(
    inputs: Inputs, index: int, choice: Hyperparameters, builder: ProblemBuilder
) -> tuple[GaussianField, dict[str, Any]]:
    """The prior of one part of the unknowns, and what was chosen of it."""
    spec, chosen = inputs.prior_specs[index], choice.priors[index]
    space = spec.part.space
    if isinstance(spec.field, KernelField):
        return spec.field, {"prior": "a kernel"}
    if spec.field is not None:
        return spec.field, {"prior": "normal" if space.scalar else "an ensemble"}
    if chosen is None:
        given = {name: getattr(spec, name) for name in ("mean", "variance", "length")}
        data = inputs.parameter_data if inputs.model.unknowns.one_field else builder.direct[index]
        prior = fit_prior(space, data, smoothness=spec.smoothness or 2.5, **given)
        found = {**vars(prior.kernel), "mean": prior.mean}
    else:
        prior = chosen.prior(spec.mean)
        found = asdict(chosen)
    return prior.on(space), found | _stated(spec)


def _stated(spec: PriorSpec) -> dict[str, Any]:
    given = {name: getattr(spec, name) for name in MATERN if getattr(spec, name) is not None}
    stated = {name: value for name, value in Settings(**given).described().items() if name in given}
    if isinstance(spec.mean, PriorMean):
        stated |= spec.mean.described()
    return stated
