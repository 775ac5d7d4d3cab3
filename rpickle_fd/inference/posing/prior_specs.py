"""What the user said of each part of the unknowns before any data."""

import dataclasses
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import ufl

from rpickle_fd.forward.spaces.unknowns import ScalarUnknown, Unknowns
from rpickle_fd.inference.settings import Settings
from rpickle_fd.linalg.quantile_map import QuantileMap, is_distribution
from rpickle_fd.priors.fields import GaussianField
from rpickle_fd.priors.kernels import Matern
from rpickle_fd.priors.normal import Normal, PriorMean, read_mean
from rpickle_fd.priors.prior import EnsemblePrior, GaussianPrior, condition, split_mixed_prior
from rpickle_fd.priors.transformed import CopulaPrior, Marginal
from rpickle_fd.runtime.arrays import Array, blocks
from rpickle_fd.runtime.errors import InputError

MATERN_SETTINGS = ("mean", "smoothness", "variance", "length")


@dataclass(frozen=True, eq=False)
class PriorSpec:
    """The user's prior of one ``part``: a whole one as ``field``, or else Matérn hyperparameters, None where open.

    Attributes:
        hyperpriors: the distribution of the ``variance`` or the ``length``, by name. That attribute has its median.
        marginal: the function that turns the normal scores of the Gaussian field into the unknown, if any.
    """

    part: ScalarUnknown
    field: GaussianField | None = None
    mean: float | PriorMean | None = None
    smoothness: float | None = None
    variance: float | None = None
    length: float | Sequence[float] | None = None
    axes: Any = None
    hyperpriors: dict[str, QuantileMap] = dataclasses.field(default_factory=dict)
    marginal: Marginal | None = None

    @property
    def subject(self) -> str:
        """The name of the part in a message."""
        return "the parameter" if self.part.name == "parameter" else f"'{self.part.name}'"


def prior_specs(unknowns: Unknowns, prior: Any, settings: Settings) -> list[PriorSpec]:
    """Return what the user gave of the prior of each part of the ``unknowns``. Collective.

    ``prior`` is a dictionary by unknown, or one prior if there is one unknown.
    """
    prior = split_mixed_prior(prior, [unknown.function for unknown in unknowns])
    if isinstance(prior, dict):
        given = {unknowns.find(function, "prior"): value for function, value in prior.items()}
    elif prior is None or len(unknowns.items) == 1:
        given = {unknowns.items[0]: prior}
    else:
        raise InputError("with several unknowns, prior must say whose it is, as in {y: prior, c: Normal(2.0, 1.0)}")
    result = [_prior_spec(part, given.get(part.unknown), settings) for part in unknowns.parts]
    stated = {name for name in MATERN_SETTINGS if getattr(settings, name) is not None}
    if not settings.cross_validate:
        stated.discard("smoothness")  # Settings.paper() always has one.
    if stated and all(each.field is not None or each.hyperpriors for each in result):
        raise InputError(f"give either a prior or its {' and '.join(sorted(stated))}, not both")
    return result


def prior_signature(name: str, prior: GaussianField) -> dict[str, Array]:
    """Return arrays by which a ``prior`` can be recognized, under keys that start with ``name``."""
    some = np.linspace(0, prior.space.size - 1, 30).astype(int)
    sums = [prior.covariance(some, nodes).sum(0) for nodes in blocks(prior.space.size, 8192)]
    return {
        f"{name} mean": prior.mean,
        f"{name} covariance": np.concatenate(sums),
        f"{name} at some nodes": prior.covariance_signature(),
    }


def _prior_spec(part: ScalarUnknown, prior: Any, settings: Settings) -> PriorSpec:
    """Return the specification of one ``part``, from the ``prior`` of its unknown and the ``settings``."""
    shape = part.unknown.space.V.value_shape
    if shape and isinstance(prior, list | tuple):
        if len(prior) != np.prod(shape):
            raise InputError(f"'{part.unknown.name}' has {np.prod(shape)} components but {len(prior)} priors")
        prior = prior[np.ravel_multi_index(part.component, shape)]
    if is_distribution(prior):
        return _scalar_spec(part, QuantileMap.of(prior, f"the prior of '{part.name}'"))
    if part.space.scalar and not isinstance(prior, Normal):
        raise InputError(
            f"'{part.name}' is one number and needs its prior, as in prior={{c: Normal(mean, std)}} or "
            "prior={c: scipy.stats.lognorm(0.5)}"
        )
    if isinstance(prior, CopulaPrior):
        latent = _prior_spec(part, GaussianPrior(prior.covariance), settings)
        if "variance" in latent.hyperpriors:
            raise InputError("the marginal or the facies fix the spread of the field: give its kernel the variance 1")
        return replace(latent, marginal=prior.marginal)
    if prior is None:
        mean = _frozen_mean(_mean_of_component(settings.mean, part), part)
        return PriorSpec(part, None, mean, settings.smoothness, settings.variance, settings.length)
    if isinstance(prior, Normal):
        mean = _mean_of_component(prior.mean, part)
        if part.space.scalar or prior.zones is not None:
            return PriorSpec(part, prior.on(part.space, mean))
        return PriorSpec(part, None, _frozen_mean(mean, part), settings.smoothness, prior.std**2, settings.length)
    if shape and isinstance(prior, EnsemblePrior) and prior.fields[0].ufl_shape:
        raise InputError(
            "the components of a vector have independent priors: give an EnsemblePrior for each, in a list"
        )
    if isinstance(prior, GaussianPrior):
        prior = replace(prior, mean=_mean_of_component(prior.mean, part))
        if isinstance(kernel := prior.kernel, Matern) and kernel.hyperpriors:
            medians = kernel.at_medians()
            GaussianPrior(medians).on(part.space)  # It refuses a space or lengths that the kernel does not suit.
            given = medians.smoothness, medians.variance, medians.length, medians.axes
            return PriorSpec(part, None, _frozen_mean(prior.mean, part), *given, kernel.hyperpriors)
    return PriorSpec(part, condition(part.space, prior))


def _scalar_spec(part: ScalarUnknown, marginal: QuantileMap) -> PriorSpec:
    """Return the specification of a ``part`` that is one number, with the distribution ``marginal``."""
    if not part.space.scalar:
        raise InputError(
            f"'{part.name}' is a field, so its prior needs a correlation too: write "
            "CopulaPrior(Matern(1.5, 1, length), distribution)"
        )
    if marginal.is_normal:
        return PriorSpec(part, Normal(marginal.median, marginal.spread).on(part.space, marginal.median))
    return PriorSpec(part, Normal(0.0, 1.0).on(part.space, 0.0), marginal=marginal)


def _frozen_mean(mean: Any, part: ScalarUnknown) -> float | PriorMean | None:
    """Return a ``mean`` that later changes to the user's Functions do not reach."""
    if mean is None or isinstance(mean, numbers.Real):
        return cast(float | None, mean)
    return read_mean(mean, part.space)


def _mean_of_component(mean: Any, part: ScalarUnknown) -> Any:
    """Return the ``mean`` of one ``part`` of a vector. A scalar mean serves all its components."""
    if not part.component:
        return mean
    if isinstance(mean, Normal):
        return replace(mean, mean=_mean_of_component(mean.mean, part))
    if isinstance(mean, ufl.core.expr.Expr):
        return mean[part.component] if mean.ufl_shape else mean
    if not isinstance(mean, list | tuple):
        return mean
    own = np.asarray(mean, dtype=object)[part.component]
    return own if isinstance(own, Normal) else float(own)
