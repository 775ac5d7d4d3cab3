"""The stage that makes the priors from the inputs and the choices, and records all the settings behind them."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from rpickle_fd.inference.settings import Settings
from rpickle_fd.observations.fitted_noise import SMOOTHNESS, FittedErrors
from rpickle_fd.paper.fit_prior import fit_prior
from rpickle_fd.priors.fields import GaussianField, KernelField
from rpickle_fd.priors.normal import Mean
from rpickle_fd.priors.stacked import parts_of
from rpickle_fd.priors.vecchia import SparseRoot
from .arguments import Inputs
from .builder import FreePoser
from .formulation import Posed
from .hyperparameters import Choice
from .prior_specs import MATERN, Belief


def make_priors(inputs: Inputs, choice: Choice | None, poser: FreePoser) -> Posed:
    """Without a ``choice`` there is no scatter, and open priors are fitted to their own data. Collective."""
    settings, kind = inputs.settings, inputs.kind
    if choice is None:
        choice = Choice([None] * len(inputs.beliefs), settings.residual_variance or 0.0, FittedErrors.none(inputs.data))
    priors, descriptions = [], []
    for index in range(len(inputs.beliefs)):
        prior, description = _prior(inputs, index, choice, poser)
        priors.append(prior)
        descriptions.append(description)
    posed = kind.pose(inputs, priors, choice, poser)

    # The first prior that was left open is described at the top, as is the only one.
    record = dict(next((found for found in descriptions if "prior" not in found), descriptions[0]))
    if len(descriptions) > 1:
        record["priors"] = {belief.part.name: found for belief, found in zip(inputs.beliefs, descriptions, strict=True)}
    errors = [part.error for part in parts_of(posed.parameter) if isinstance(part, SparseRoot)]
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


def _scatter(inputs: Inputs, choice: Choice) -> dict[str, Any]:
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


def _shared_errors(inputs: Inputs, choice: Choice) -> dict[str, Any]:
    return {
        each.label(inputs.data): {
            "smoothness": SMOOTHNESS,
            "variance": each.variance,
            "length": each.length,
            "in_time": each.in_time,
            "noise_factor": each.own_share**0.5,
        }
        for each in choice.errors.correlated
    }


def _prior(inputs: Inputs, index: int, choice: Choice, poser: FreePoser) -> tuple[GaussianField, dict[str, Any]]:
    """The prior of one part of the unknowns, and what was chosen of it."""
    belief, chosen = inputs.beliefs[index], choice.priors[index]
    space = belief.part.space
    if isinstance(belief.field, KernelField):
        return belief.field, {"prior": "a kernel"}
    if belief.field is not None:
        return belief.field, {"prior": "normal" if space.scalar else "an ensemble"}
    if chosen is None:
        given = {name: getattr(belief, name) for name in ("mean", "variance", "length")}
        data = inputs.parameter_data if inputs.model.unknowns.one_field else poser.direct[index]
        prior = fit_prior(space, data, smoothness=belief.smoothness or 2.5, **given)
        found = {**vars(prior.kernel), "mean": prior.mean}
    else:
        prior = chosen.prior(belief.mean)
        found = asdict(chosen)
    return prior.on(space), found | _stated(belief)


def _stated(belief: Belief) -> dict[str, Any]:
    given = {name: getattr(belief, name) for name in MATERN if getattr(belief, name) is not None}
    stated = {name: value for name, value in Settings(**given).described().items() if name in given}
    if isinstance(belief.mean, Mean):
        stated |= belief.mean.described()
    return stated
