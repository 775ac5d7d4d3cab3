"""Everything that defines an inversion, checked before the long work starts."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from firedrake import Ensemble

from ..data.groups import AllData
from ..data.measurements import DERIVED, Measurements, locate_unknowns
from ..errors import InputError
from ..extras import slepc
from ..models.base import AnyModel
from ..models.experiments import Experiments
from ..models.model import Model
from ..options import split_parameters
from ..parallel.memory import require_memory
from ..priors.expansion import Expansion, expand, require_modes
from ..priors.fields import GaussianField, SnapshotField
from ..priors.kernels import Matern
from ..priors.prior import Prior, condition
from .beliefs import Belief, beliefs
from .memory_estimate import Sizes, rank_bytes
from .settings import ENSEMBLE_SIZES, Settings

NOT_EXPANDABLE = (
    "an expanded state, as in the paper, takes one scalar field of one steady model, known Dirichlet values and point "
    "values: leave out settings='paper', state_modes, ensemble_size, state_inflation and state_prior"
)


@dataclass(frozen=True, eq=False)
class Inputs:
    """A model with its located data, its settings and the user's priors. Making one checks them all."""

    model: Any
    parameter_data: Measurements
    state_data: Measurements
    settings: Settings
    beliefs: list[Belief]
    state_prior: GaussianField | None = None
    seed: int = 0
    ensemble: Ensemble | None = None
    solver_parameters: Mapping[str, Any] | None = None
    options_prefix: str | None = None

    def __post_init__(self) -> None:
        model, settings = self.model, self.settings
        for index, belief in enumerate(self.beliefs):
            if belief.field is None:
                _require_enough(belief, bool((self.parameter_data.block == index).any()))
        if settings.residual_variance and not isinstance(model, Model):
            raise InputError("residual_variance is for one steady Model: elsewhere, scatter is fitted to the data")
        if settings.parameter_modes is not None and not model.unknowns.one_field:
            raise InputError("parameter_modes is for one scalar field: several unknowns keep their whole priors")
        field = self.beliefs[0].field
        self._require_modes("parameter_modes", field.rank if field else model.unknowns.size, self.data.parameter, "")
        if not self.expanded:
            return
        if not isinstance(model, Model) or not model.expandable or (self.state_data.block == DERIVED).any():
            raise InputError(NOT_EXPANDABLE)
        if self.state_prior is not None:
            fixed, field = model.fixed, self.state_prior
            if not isinstance(field, SnapshotField):
                raise InputError("the state's prior must be an EnsemblePrior")
            if field.variance[fixed].any() or not np.allclose(field.mean[fixed], model.initial_state[fixed], 1e-9, 0):
                raise InputError("the fields of the state's prior do not all satisfy the Dirichlet conditions")
        members = self.state_prior.rank if self.state_prior else (settings.ensemble_size or ENSEMBLE_SIZES[-1]) - 1
        self._require_modes("state_modes", min(len(model.free), members), self.data.state, "_size − 1")

    @property
    def expanded(self) -> bool:
        return self.settings.expanded or self.state_prior is not None

    @cached_property
    def data(self) -> AllData:
        return AllData.merged(self.parameter_data, self.state_data, self.expanded, self.model.unknowns.parts)

    def all_modes(self, field: GaussianField, together: bool = True) -> Expansion:
        """As many of the parameter's modes as are usually found, or more if the settings ask for more."""
        wanted, whole = self.settings.parameter_modes, self.expand(field, None, together)
        if wanted is not None and (wanted > len(whole) if wanted >= 1 else wanted > whole.share):
            return self.expand(field, wanted, together)
        return whole

    def expand(self, field: GaussianField, modes: int | float | None, together: bool = True) -> Expansion:
        """``together`` is whether all the members of the ensemble take part."""
        return expand(
            field,
            modes,
            weighting=self.settings.weighting,
            ensemble=self.ensemble if together else None,
            solver_parameters=self.solver_parameters,
            options_prefix=self.options_prefix,
        )

    def _require_modes(self, name: str, rank: int, data: Measurements, detail: str) -> None:
        exact = int(np.sum(data.noise == 0))
        reason = f" (the size of the space or ensemble{detail}, less {exact} exact data)"
        require_modes(name, getattr(self.settings, name), max(rank - exact, 1), reason)


def checked_model(model: Any) -> AnyModel:
    """A list of models is a set of experiments."""
    models = list(model) if isinstance(model, list | tuple) and model else [model]
    for each in models:
        if not isinstance(each, AnyModel):
            raise InputError(
                "the first argument must be a Model(F, parameter, state, bcs), an Evolution or a list of them, "
                f"not {type(each).__name__}"
            )
    return Experiments(models) if isinstance(model, list | tuple) else model


def checked_inputs(
    model: AnyModel,
    parameter_data: Any,
    state_data: Any,
    settings: Settings,
    *,
    prior: Any = None,
    state_prior: Prior | None = None,
    seed: int = 0,
    ensemble: Ensemble | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
) -> Inputs:
    """Locate the data and check all the input, which takes no time to speak of."""
    slepc()
    inverse, forward = split_parameters(solver_parameters)
    model = model.reconnected(forward, options_prefix)
    y_data, u_data = locate_unknowns(model.unknowns, parameter_data), model.located(state_data)
    space = max((state.space for state in model.states), key=lambda space: space.size)
    sizes = Sizes(
        model.unknowns.size,
        space.size,
        len(y_data) + len(u_data),
        space.mesh.topological_dimension,
        ranks=model.comm.size,
        factored=model.factored,
        levels=model.state_size / space.size,
    )
    require_memory(
        rank_bytes(sizes, settings, settings.expanded or state_prior is not None),
        model.team(ensemble).comm,
        "this inversion",
        "use fewer ranks or a coarser mesh, split the mesh over more ranks, or give options for an iterative solver",
    )
    return Inputs(
        model=model,
        parameter_data=y_data,
        state_data=u_data,
        settings=settings,
        beliefs=beliefs(model.unknowns, prior, settings),
        state_prior=None if state_prior is None else condition(space, state_prior),
        seed=seed,
        ensemble=ensemble,
        solver_parameters=inverse,
        options_prefix=options_prefix,
    )


def _require_enough(belief: Belief, measured: bool) -> None:
    if not measured and (missing := [name for name in ("mean", "variance") if getattr(belief, name) is None]):
        alone = belief.part.name == "parameter"
        raise InputError(
            f"with no {'parameter data' if alone else f'data of {belief.subject}'}, give the prior's "
            f"{' and '.join(missing)}, as in "
            + ("invert(..., mean=0.0, variance=1.0)" if alone else "prior={y: Normal(mean, std)}")
            + ". The rest is chosen from the other data"
        )
    if belief.length is not None:
        Matern(0.5, 1.0, belief.length)(*[belief.part.space.points[:1]] * 2)
