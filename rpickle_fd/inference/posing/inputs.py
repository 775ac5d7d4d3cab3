"""Everything that defines an inversion, read at one moment and checked before the long work starts."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from firedrake import Ensemble

from rpickle_fd.forward.models.base import ForwardModel
from rpickle_fd.inference.optimization.estimate import TaoOptions
from rpickle_fd.inference.reduced import ONLY_STEADY
from rpickle_fd.inference.settings import Settings
from rpickle_fd.observations.located import LocatedObservations
from rpickle_fd.observations.observation_set import ObservationSet
from rpickle_fd.priors.expansion import Expansion, expand, require_modes
from rpickle_fd.priors.fields import GaussianField
from rpickle_fd.priors.kernels import Matern
from rpickle_fd.priors.transformed import Facies, Marginal
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError
from .prior_specs import PriorSpec


@dataclass(frozen=True, eq=False)
class InversionInputs:
    """A frozen model with its located observations, its settings and what the user gave of the priors.

    Attributes:
        prior_specs: one for each number or scalar field of the unknowns.
        significance: the level at which replicated observations are taken to disagree.
        petsc_options: the options of SLEPc and TAO, and their prefix.
    """

    model: ForwardModel
    parameter_data: LocatedObservations
    state_data: LocatedObservations
    settings: Settings
    prior_specs: list[PriorSpec]
    significance: float
    seed: int
    ensemble: Ensemble | None
    petsc_options: TaoOptions

    def __post_init__(self) -> None:
        model, settings = self.model, self.settings
        for index, spec in enumerate(self.prior_specs):
            if spec.field is None:
                _require_prior_is_determined(spec, bool((self.parameter_data.block == index).any()))
            if spec.marginal is not None:
                _require_possible_values(spec.marginal, self.parameter_data, self.parameter_data.block == index)
        if settings.residual_variance and model.steady is None:
            raise InputError(ONLY_STEADY)
        if settings.parameter_modes is not None and not model.unknowns.one_field:
            raise InputError("parameter_modes is for one scalar field: several unknowns keep their whole priors")
        if settings.parameter_modes is not None:
            self.require_gaussian("parameter_modes")
        if self.has_hyperpriors and not settings.cross_validate:
            raise InputError("a hyperparameter with a distribution is sampled, which needs cross_validate=True")
        if any(spec.field is None for spec in self.prior_specs) and not settings.cross_validate:
            self.require_gaussian("fitting a prior with cross_validate=False")
        field = self.prior_specs[0].field
        self.require_modes("parameter_modes", field.rank if field else model.unknowns.size, self.data.parameter)

    @cached_property
    def data(self) -> ObservationSet:
        """All the observations, with replicates merged. With facies, no linearization can test their noise."""
        parts = self.model.unknowns.parts
        data = ObservationSet.grouped(self.parameter_data, self.state_data, self.significance, parts)
        if not self.has_facies:
            return data
        groups = [replace(each, may_have_extra_noise=False) for each in data.groups]
        return replace(data.with_columns(trusted=np.ones(len(data), dtype=bool)), groups=groups)

    @property
    def has_hyperpriors(self) -> bool:
        """Whether the user gave the distribution of any hyperparameter, be it a prior's or the noise's."""
        return any(spec.hyperpriors for spec in self.prior_specs) or bool(self.data.sampled_scales)

    @property
    def has_facies(self) -> bool:
        """Whether any of the priors has facies."""
        return any(isinstance(spec.marginal, Facies) for spec in self.prior_specs)

    @cached_property
    def external_objects(self) -> list[object]:
        """What the record of the problem will refer to, as for :meth:`Problem.external_objects`."""
        return [self.model, *self.data.user_code()]

    def all_modes(self, field: GaussianField, ensemble: Ensemble | None) -> Expansion:
        """Expand the parameter's ``field`` in the usual number of modes, or in more if the settings ask for more."""
        wanted = self.settings.parameter_modes
        usual = self.expand(field, None, ensemble)
        if wanted is None:
            return usual
        found = len(usual) if wanted >= 1 else usual.variance_fraction
        return self.expand(field, wanted, ensemble) if wanted > found else usual

    def expand(self, field: GaussianField, modes: int | float | None, ensemble: Ensemble | None = None) -> Expansion:
        """Return the Karhunen-Loève expansion of ``field``. Collective over the mesh, and over any ``ensemble``."""
        parameters, prefix = self.petsc_options
        weighting = self.settings.weighting
        return expand(
            field, modes, weighting=weighting, ensemble=ensemble, solver_parameters=parameters, options_prefix=prefix
        )

    def require_gaussian(self, feature: str) -> None:
        """Refuse a ``feature``, as a message names it, unless the priors and the noise are Gaussian and known."""
        if any(spec.marginal or spec.hyperpriors for spec in self.prior_specs) or self.data.distributions():
            raise InputError(
                f"{feature} takes only Gaussian priors and noise, with no censored values and no distribution for a "
                "hyperparameter"
            )

    def require_modes(self, name: str, rank: int, data: LocatedObservations, detail: str = "") -> None:
        """Refuse a setting ``name`` that asks for more modes than a prior of this ``rank`` has, given the ``data``."""
        exact = int(np.sum(data.exact))
        reason = f" (the size of the space or ensemble{detail}, less {exact} exact data)"
        require_modes(name, getattr(self.settings, name), max(rank - exact, 1), reason)


def _require_possible_values(marginal: Marginal, data: LocatedObservations, is_own: Array) -> None:
    """Refuse direct measurements, in the mask ``is_own``, that a field with this ``marginal`` cannot be fitted to."""
    low, high = marginal.support
    is_possible = (low <= data.values) & (data.values <= high)
    if isinstance(marginal, Facies) and is_own.any():
        if len(set(np.sign(np.diff(marginal.values)))) > 1:
            raise InputError(
                "facies with direct measurements need values that rise or fall in turn. To keep this order, give the "
                "values 0, 1, 2 and so on, and turn those into the property in the form"
            )
        is_between_nodes = data.operator.max(axis=1).toarray().ravel() < 1 - 1e-6
        is_possible &= is_between_nodes | np.isclose(data.values[:, None], marginal.values, 1e-6, 0).any(axis=1)
    if (is_refused := is_own & (data.noise == 0) & ~is_possible).any():
        row = np.argmax(is_refused)
        raise InputError(
            f"{data.names[row]} has the exact value {data.values[row]:g}, which its prior rules out: give it a noise"
        )


def _require_prior_is_determined(spec: PriorSpec, measured: bool) -> None:
    """Refuse an open prior that lacks a mean or a variance and is not ``measured``, or whose length does not fit."""
    missing = [name for name in ("mean", "variance") if getattr(spec, name) is None]
    if missing and not measured:
        alone = spec.part.name == "parameter"
        data = "parameter data" if alone else f"data of {spec.subject}"
        example = "invert(..., mean=0.0, variance=1.0)" if alone else "prior={y: Normal(mean, std)}"
        raise InputError(
            f"with no {data}, give the prior's {' and '.join(missing)}, as in {example}. "
            "The rest is chosen from the other data"
        )
    if spec.length is not None:
        point = spec.part.space.points[:1]
        Matern(0.5, 1.0, spec.length)(point, point)  # It refuses lengths that do not suit the mesh.
