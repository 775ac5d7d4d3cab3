"""Poses the problem from the inputs and from the choices that were made for them."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..expanded.ensemble import StateBuilder
from ..priors.expansion import Expansion
from ..priors.fields import GaussianField, KernelField
from ..priors.fit import fit_prior
from ..priors.prior import condition
from ..priors.roots import Root
from ..priors.sparse import SparseRoot
from ..priors.stacked import parts_of
from .arguments import Inputs
from .beliefs import MATERN, Belief
from .choice import Choice
from .free import FreeState
from .free_posing import FreePoser
from .problem import Problem
from .scaling import Scaling
from .settings import Settings


@dataclass(frozen=True, eq=False)
class Posed:
    """The parts of a :class:`Problem`, with a ``record`` of the choices behind them."""

    parameter: Root
    state: Expansion | FreeState
    unresolved_variances: tuple[Array, Array]
    record: dict[str, Any]
    scaling: Scaling | None = None
    truncation_variance: Array | float = 0.0

    def problem(self, inputs: Inputs) -> Problem:
        """Collective."""
        comm = inputs.model.team(inputs.ensemble).comm
        return Problem(
            inputs.model,
            self.parameter.shared(comm),
            self.state.shared(comm) if isinstance(self.state, Expansion) else self.state,
            self.record["residual_variance"],
            scaling=self.scaling,
            truncation_variance=self.truncation_variance,
            unresolved_variances=self.unresolved_variances,
        )


def pose(inputs: Inputs, choice: Choice | None, poser: FreePoser) -> Posed:
    """Collective."""
    settings, groups = inputs.settings, inputs.data.groups
    priors, records = _priors(inputs, choice, poser)
    # The first prior that was left open is described at the top, as is the only one.
    record = dict(next((found for found in records if "prior" not in found), records[0]))
    if len(records) > 1:
        record["priors"] = {belief.part.name: found for belief, found in zip(inputs.beliefs, records, strict=True)}
    scatter = np.array(choice.scatter) if choice else np.zeros(len(groups))
    posed = (_expanded if inputs.expanded else _free)(inputs, priors, choice, scatter, poser)

    def largest(kind: str, block: int | None = None) -> float:
        matching = [group.kind == kind and block in (None, group.block) for group in groups]
        return float(np.sqrt(scatter[matching].max(initial=0.0))) if groups else 0.0

    root = posed.parameter
    errors = [part.error for part in parts_of(root) if isinstance(part, SparseRoot)]
    blocks = max(len(state.space.blocks) for state in inputs.model.states)
    record |= {
        "state": "expanded" if inputs.expanded else "free",
        "root": "sparse" if errors else "modes",
        "root_error": max(errors, default=0.0),
        "parameter_modes": len(root),
        "parameter_variance_share": root.share,
        "parameter_scatter": largest("parameter"),
        "state_scatter": [largest("state", block) for block in range(blocks)],
        "scatter": {group.label: float(np.sqrt(value)) for group, value in zip(groups, scatter, strict=True)},
        **posed.record,
    }
    unused = () if inputs.expanded else ("parameter_modes", "state_modes", "ensemble_size")
    open_names = [name for name, value in vars(settings).items() if value is None and name not in unused]
    chosen = [name for name in open_names if record.get(name) is not None]
    posed.record.update({**settings.described(), **record, "chosen_from_data": chosen})
    return posed


def _free(
    inputs: Inputs, priors: list[GaussianField], choice: Choice | None, scatter: Array, poser: FreePoser
) -> Posed:
    choice = choice or Choice([], inputs.settings.residual_variance or 0.0, scatter.tolist())

    def build() -> Posed:
        root, state = poser.parts(priors, choice, final=True)
        counted = inputs.settings.parameter_modes is not None and inputs.settings.truncation_error
        tail = root.tail_variance if counted and isinstance(root, Expansion) else np.zeros(len(root.mean))
        record = {
            "state_modes": 0,
            "state_variance_share": 1.0,
            "ensemble_size": 0,
            "failed_forward_solves": 0,
            "residual_variance": choice.residual_variance,
        }
        # Derived measurements hold Firedrake's objects, which cannot travel. Every rank has its own.
        return Posed(root, replace(state, data=None), (tail, np.zeros(len(state.mean))), record)  # type: ignore[arg-type]

    posed = inputs.model.members(inputs.ensemble).once(build)
    return replace(posed, state=replace(posed.state, data=inputs.data))


def _expanded(
    inputs: Inputs, priors: list[GaussianField], choice: Choice | None, scatter: Array, poser: FreePoser
) -> Posed:
    settings, data = inputs.settings, inputs.data
    y_scatter, u_scatter = np.split(scatter[data.group], [len(data.parameter)])
    field = condition(inputs.model.parameter_space, priors[0], data.parameter.with_noise(y_scatter))
    wanted, whole = settings.parameter_modes, inputs.all_modes(field)
    builder = StateBuilder(inputs, whole, data.state.with_noise(u_scatter), choice)
    counts = builder.counts
    truncation = None
    if builder.held_out is not None:
        held_out, free = builder.held_out, [wanted is None, settings.state_modes is None]
        counts = builder.team.once(lambda: held_out.fewest_modes(builder.counts, free, builder.residual_variance))
        truncation = builder.team.once(lambda: held_out.truncation(counts))
    parameter, state = whole.truncated(counts[0]), builder.state.truncated(counts[1])
    record = {
        "state_modes": len(state),
        "state_variance_share": state.share,
        "ensemble_size": builder.size,
        "failed_forward_solves": builder.failed,
        "residual_variance": builder.residual_variance,
    }
    if truncation is None:
        row_variance, unresolved = np.zeros(len(inputs.model.free)), (0 * parameter.weights, 0 * state.weights)
    else:
        row_variance, unresolved = truncation.residual_variance, (parameter.tail_variance, truncation.state_variance)
    return Posed(parameter, state, unresolved, record, builder.scaling, row_variance)


def _priors(
    inputs: Inputs, choice: Choice | None, poser: FreePoser
) -> tuple[list[GaussianField], list[dict[str, Any]]]:
    """The prior of each part of the unknowns, and what was chosen of it."""
    priors, records = [], []
    for index, belief in enumerate(inputs.beliefs):
        if belief.field is not None:
            kind = (
                "a kernel"
                if isinstance(belief.field, KernelField)
                else "normal"
                if belief.part.space.scalar
                else "an ensemble"
            )
            priors.append(belief.field)
            records.append({"prior": kind})
            continue
        if (chosen := None if choice is None else choice.priors[index]) is None:
            given = {name: getattr(belief, name) for name in ("mean", "variance", "length")}
            data = inputs.parameter_data if inputs.model.unknowns.one_field else poser.direct[index]
            prior = fit_prior(belief.part.space, data, smoothness=belief.smoothness or 2.5, **given)
            found = {**vars(prior.kernel), "mean": prior.mean}
        else:
            prior, found = chosen.prior(belief.mean), asdict(chosen)
        priors.append(prior.on(belief.part.space))
        records.append(found | _stated(belief))
    return priors, records


def _stated(belief: Belief) -> dict[str, Any]:
    given = {name: getattr(belief, name) for name in MATERN if getattr(belief, name) is not None}
    return {name: value for name, value in Settings(**given).described().items() if name in given}
