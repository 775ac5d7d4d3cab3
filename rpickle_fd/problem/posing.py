"""Poses the problem from the inputs and from the choices that were made for them."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..priors.expansion import Expansion
from ..priors.fields import GaussianField, KernelField
from ..priors.fit import fit_prior
from ..priors.prior import condition
from ..priors.roots import Root
from ..priors.sparse import SparseRoot
from .choice import Choice
from .ensemble import StateBuilder
from .free import FreeState
from .free_posing import FreePoser
from .inputs import Inputs
from .problem import Problem
from .scaling import Scaling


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
    prior, record = _parameter_prior(inputs, choice)
    scatter = np.array(choice.scatter) if choice else np.zeros(len(groups))
    posed = (_expanded if inputs.expanded else _free)(inputs, prior, choice, scatter, poser)

    def largest(kind: str, block: int | None = None) -> float:
        matching = [group.kind == kind and block in (None, group.block) for group in groups]
        return float(np.sqrt(scatter[matching].max(initial=0.0))) if groups else 0.0

    root = posed.parameter
    sparse = isinstance(root, SparseRoot)
    record |= {
        "state": "expanded" if inputs.expanded else "free",
        "root": "sparse" if sparse else "modes",
        "root_error": root.error if isinstance(root, SparseRoot) else 0.0,
        "parameter_modes": len(root),
        "parameter_variance_share": root.share,
        "parameter_scatter": largest("parameter"),
        "state_scatter": [largest("state", block) for block in range(len(inputs.model.state_space.blocks))],
        "scatter": {group.label: float(np.sqrt(value)) for group, value in zip(groups, scatter, strict=True)},
        **posed.record,
    }
    unused = () if inputs.expanded else ("parameter_modes", "state_modes", "ensemble_size")
    open_names = [name for name, value in vars(settings).items() if value is None and name not in unused]
    chosen = [name for name in open_names if record.get(name) is not None]
    posed.record.update({**settings.described(), **record, "chosen_from_data": chosen})
    return posed


def _free(inputs: Inputs, prior: GaussianField, choice: Choice | None, scatter: Array, poser: FreePoser) -> Posed:
    choice = choice or Choice(None, inputs.settings.residual_variance or 0.0, scatter.tolist())

    def build() -> Posed:
        root, state = poser.parts(prior, choice, final=True)
        counted = inputs.settings.parameter_modes is not None and inputs.settings.truncation_error
        tail = root.tail_variance if counted and isinstance(root, Expansion) else np.zeros(len(root.mean))
        record = {
            "state_modes": 0,
            "state_variance_share": 1.0,
            "ensemble_size": 0,
            "failed_forward_solves": 0,
            "residual_variance": choice.residual_variance,
        }
        return Posed(root, state, (tail, np.zeros(len(state.mean))), record)

    return inputs.model.members(inputs.ensemble).once(build)


def _expanded(inputs: Inputs, prior: GaussianField, choice: Choice | None, scatter: Array, poser: FreePoser) -> Posed:
    settings, data = inputs.settings, inputs.data
    y_scatter, u_scatter = np.split(scatter[data.group], [len(data.parameter)])
    field = condition(inputs.model.parameter_space, prior, data.parameter.with_noise(y_scatter))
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


def _parameter_prior(inputs: Inputs, choice: Choice | None) -> tuple[GaussianField, dict[str, Any]]:
    settings, space = inputs.settings, inputs.model.parameter_space
    if inputs.prior is not None:
        return inputs.prior, {"prior": "a kernel" if isinstance(inputs.prior, KernelField) else "an ensemble"}
    if choice is None or choice.prior is None:
        given = {name: getattr(settings, name) for name in ("mean", "variance", "length")}
        prior = fit_prior(space, inputs.parameter_data, smoothness=settings.smoothness or 2.5, **given)
        found = {**vars(prior.kernel), "mean": prior.mean}
    else:
        prior, found = choice.prior.prior(settings.mean), asdict(choice.prior)
    return prior.on(space), {name: value for name, value in found.items() if getattr(settings, name, None) is None}
