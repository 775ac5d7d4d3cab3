"""Everything that defines an inversion, checked before the long work starts."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake import Ensemble

from ..errors import InputError
from ..model.model import Model
from ..model.observations import Measurements
from ..priors.expansion import Expansion, expand, require_modes
from ..priors.fields import GaussianField, SnapshotField
from ..priors.kernels import Matern
from .settings import Settings

#: The sizes through which the state's ensemble grows until it can represent the members held out of it.
ENSEMBLE_SIZES = (250, 500, 1000, 2000, 4000)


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
            raise InputError("with no parameter data, give the prior: prior=GaussianPrior(Matern(...), mean)")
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
            ("parameter_modes", y_rank, self.parameter_data, "the size of the space or ensemble"),
            (
                "state_modes",
                min(len(model.free), members),
                self.state_data,
                "the size of the space or ensemble_size − 1",
            ),
        ):
            exact = int(np.sum(data.merged().noise == 0))
            require_modes(name, getattr(settings, name), max(rank - exact, 1), f" ({reason}, less {exact} exact data)")

    def expand(self, field: GaussianField, modes: int | float | None) -> Expansion:
        return expand(
            field,
            modes,
            weighting=self.settings.weighting,
            ensemble=self.ensemble,
            solver_parameters=self.solver_parameters,
            options_prefix=self.options_prefix,
        )
