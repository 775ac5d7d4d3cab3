"""Everything that defines an inversion, checked before the long work starts."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from firedrake import Ensemble

from ..errors import InputError
from ..model.model import Model
from ..model.observations import Data, Measurements, locate
from ..options import split_parameters
from ..parallel.memory import require_memory
from ..priors.expansion import Expansion, expand, require_modes
from ..priors.fields import GaussianField, SnapshotField
from ..priors.kernels import Matern
from ..priors.prior import Prior, condition
from .data import AllData
from .forecast import Sizes, rank_bytes
from .settings import ENSEMBLE_SIZES, Settings


@dataclass(frozen=True, eq=False)
class Inputs:
    """A model with its located data, its settings and the user's priors. Making one checks them all."""

    model: Model
    parameter_data: Measurements
    state_data: Measurements
    settings: Settings
    prior: GaussianField | None = None
    state_prior: GaussianField | None = None
    seed: int = 0
    ensemble: Ensemble | None = None
    solver_parameters: Mapping[str, Any] | None = None
    options_prefix: str | None = None

    def __post_init__(self) -> None:
        model, settings = self.model, self.settings
        given = [name for name in ("mean", "smoothness", "variance", "length") if getattr(settings, name) is not None]
        if self.prior is not None and (
            clash := set(given) - ({"smoothness"} if not settings.cross_validate else set())
        ):
            raise InputError(f"give either a prior or its {' and '.join(sorted(clash))}, not both")
        if self.prior is None and not len(self.parameter_data) and not {"mean", "variance"} <= set(given):
            missing = " and ".join(name for name in ("mean", "variance") if name not in given)
            raise InputError(
                f"with no parameter data, give the prior's {missing}, as in invert(..., mean=0.0, variance=1.0); "
                "or give the prior whole, as prior=GaussianPrior(Matern(...), mean)"
            )
        if settings.length is not None:
            Matern(0.5, 1.0, settings.length)(*[model.parameter_space.points[:1]] * 2)
        if self.state_prior is not None:
            fixed, field = model.fixed, self.state_prior
            if not isinstance(field, SnapshotField):
                raise InputError("the state's prior must be an EnsemblePrior")
            if field.variance[fixed].any() or not np.allclose(field.mean[fixed], model.initial_state[fixed], 1e-9, 0):
                raise InputError("the fields of the state's prior do not all satisfy the Dirichlet conditions")
        members = self.state_prior.rank if self.state_prior else (settings.ensemble_size or ENSEMBLE_SIZES[-1]) - 1
        y_rank = self.prior.rank if self.prior else model.parameter_space.size
        for name, rank, data, reason in (
            ("parameter_modes", y_rank, self.data.parameter, "the size of the space or ensemble"),
            (
                "state_modes",
                min(len(model.free), members),
                self.data.state,
                "the size of the space or ensemble_size − 1",
            ),
        ):
            exact = int(np.sum(data.noise == 0))
            require_modes(name, getattr(settings, name), max(rank - exact, 1), f" ({reason}, less {exact} exact data)")

    @property
    def expanded(self) -> bool:
        return self.settings.expanded or self.state_prior is not None

    @cached_property
    def data(self) -> AllData:
        return AllData.merged(self.parameter_data, self.state_data, self.expanded)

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


def checked_model(model: Model) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"the first argument must be a Model(F, parameter, state, bcs), not {type(model).__name__}")
    return model


def checked_inputs(
    model: Model,
    parameter_data: Data,
    state_data: Data,
    settings: Settings,
    *,
    prior: Prior | None = None,
    state_prior: Prior | None = None,
    seed: int = 0,
    ensemble: Ensemble | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
) -> Inputs:
    """Locate the data and check all the input, which takes no time to speak of."""
    inverse, forward = split_parameters(solver_parameters)
    spaces = model.parameter_space, model.state_space
    model = model.reconnected(forward, options_prefix)
    y_data, u_data = locate(spaces[0], parameter_data, "parameter_data"), locate(spaces[1], state_data, "state_data")
    mesh, counts = spaces[1].mesh, (spaces[0].size, spaces[1].size, len(y_data) + len(u_data))
    sizes = Sizes(*counts, mesh.topological_dimension, mesh.comm.size, model.factored)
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
        prior=None if prior is None else condition(spaces[0], prior),
        state_prior=None if state_prior is None else condition(spaces[1], state_prior),
        seed=seed,
        ensemble=ensemble,
        solver_parameters=inverse,
        options_prefix=options_prefix,
    )
