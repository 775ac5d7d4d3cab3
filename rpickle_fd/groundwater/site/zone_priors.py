"""The prior mean of the field where the site file gives it: for the whole aquifer, or for each zone."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rpickle_fd import InputError
from rpickle_fd.groundwater.aquifer.conceptual_model import ConceptualModel
from rpickle_fd.groundwater.aquifer.zones import remaining_cells
from rpickle_fd.groundwater.inputs.schema import MeanAndSd
from rpickle_fd.tools import PriorMean

#: The sd of a mean that is taken from a zone's own measurements: so wide, a factor of ten, that they alone set it.
VAGUE_SD = float(np.log(10))


@dataclass(frozen=True, eq=False)
class ZonePrior:
    """The normal prior of the mean log of the field in ``cells``.

    Its ``mean`` is ``given`` in the site file, or else is that of the measurements in the cells, of which there are
    ``tests``.
    """

    name: str
    cells: np.ndarray
    mean: float
    sd: float
    tests: int
    given: bool = True


def read_zone_priors(model: ConceptualModel, settings: Any, logs: np.ndarray, cells: np.ndarray) -> list[ZonePrior]:
    """Return the prior of each zone that has a mean, and of the rest; or none, if the data alone choose the mean.

    ``settings`` is the site file's section, and ``logs`` are the measurements of the field, which lie in ``cells``.
    """
    place, variance, field = f"{model.path}, [settings]", settings.variance, model.field

    def prior_for(name: str, place: str, own: np.ndarray, given: Any, is_exact_if_tested: bool = False) -> ZonePrior:
        tested = logs[np.isin(cells, own)]
        if given == "measured":
            if not tested.size:
                raise InputError(
                    f"{place}: no well measures the {field} in {name}, so guess the mean of its natural log there, as "
                    "in mean = { mean = 5, sd = 1 }"
                )
            return ZonePrior(name, own, float(tested.mean()), VAGUE_SD, len(tested), given=False)
        if isinstance(given, MeanAndSd):
            mean, sd = given.mean, given.sd
        elif tested.size and is_exact_if_tested:
            mean, sd = given, 0.0
        elif variance is not None:
            mean, sd = given, np.sqrt(variance)
        else:
            raise InputError(f"{place}: say how sure its mean is, as in mean = {{ mean = {given:g}, sd = 1 }}")
        if abs(mean) > 50:
            raise InputError(f"{place}: a mean is that of the natural log of the {field}, and {mean:g} cannot be")
        return ZonePrior(name, own, float(mean), float(sd), len(tested))

    found = [prior_for(str(zone.name), zone.place, zone.cells, zone.entry.mean) for zone in model.prior_zones]
    if (found or settings.mean is not None) and len(rest := remaining_cells(model.domain, model.prior_zones)):
        name = "the rest of the aquifer" if found else "the aquifer"
        found.append(prior_for(name, place, rest, settings.given().get("mean", "measured"), is_exact_if_tested=True))
    return found


def prior_mean(zone_priors: list[ZonePrior], cells: np.ndarray) -> float | PriorMean | None:
    """Return the mean for the inversion's settings, for a field whose degrees of freedom are in these ``cells``."""
    if not zone_priors:
        return None
    if len(zone_priors) == 1 and not zone_priors[0].sd:
        return zone_priors[0].mean
    members = np.column_stack([np.isin(cells, zone.cells) for zone in zone_priors])
    deviations = np.array([zone.sd for zone in zone_priors])
    return PriorMean(members @ [zone.mean for zone in zone_priors], (members * deviations)[:, deviations > 0])
