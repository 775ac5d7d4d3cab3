"""The prior's mean where the site file gives it: for the whole aquifer, or for each zone. It is a guess with an sd."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rpickle_fd.groundwater.aquifer.conceptual_model import ConceptualModel
from rpickle_fd.groundwater.aquifer.zones import remaining_cells
from rpickle_fd.priors.normal import PriorMean
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError

#: The sd of a mean that is taken from a zone's own measurements: so wide, a factor of ten, that they alone set it.
VAGUE_SD = float(np.log(10))


@dataclass(frozen=True, eq=False)
class ZonePrior:
    """The mean of the natural log of the field in ``cells``. It is ``given``, or else that of the ``tests`` in them."""

    name: str
    cells: Array
    mean: float
    sd: float
    tests: int
    given: bool = True


def read_zone_priors(
    model: ConceptualModel, settings: dict[str, Any], field: str, logs: Array, cells: Array
) -> list[ZonePrior]:
    """``logs`` are measured in these ``cells``. There are none if the data alone choose the mean."""
    place, variance = f"{model.domain.inputs.path}, [settings]", settings.get("variance")

    def prior_for(name: str, place: str, own: Array, given: Any, is_exact_if_tested: bool = False) -> ZonePrior:
        tested = logs[np.isin(cells, own)]
        if given == "measured":
            if not tested.size:
                raise InputError(
                    f"{place}: no well measures the {field} in {name}, so guess the mean of its natural log there, as "
                    "in mean = { mean = 5, sd = 1 }"
                )
            return ZonePrior(name, own, float(tested.mean()), VAGUE_SD, len(tested), given=False)
        if isinstance(given, dict):
            mean, sd = given["mean"], given["sd"]
        elif tested.size and is_exact_if_tested:
            mean, sd = given, 0.0
        elif variance is not None:
            mean, sd = given, np.sqrt(variance)
        else:
            raise InputError(f"{place}: say how sure its mean is, as in mean = {{ mean = {given}, sd = 1 }}")
        if abs(mean) > 50:
            raise InputError(f"{place}: a mean is that of the natural log of the {field}, and {mean} cannot be")
        return ZonePrior(name, own, float(mean), float(sd), len(tested))

    found = [prior_for(str(zone.name), zone.place, zone.cells, zone.entry["mean"]) for zone in model.prior_zones]
    if (found or "mean" in settings) and len(rest := remaining_cells(model.domain, model.prior_zones)):
        name = "the rest of the aquifer" if found else "the aquifer"
        found.append(prior_for(name, place, rest, settings.get("mean", "measured"), is_exact_if_tested=True))
    return found


def prior_mean(zone_priors: list[ZonePrior], cells: Array) -> float | PriorMean | None:
    """For a field whose nodes are in these ``cells``."""
    if not zone_priors:
        return None
    if len(zone_priors) == 1 and not zone_priors[0].sd:
        return zone_priors[0].mean
    members = np.column_stack([np.isin(cells, zone.cells) for zone in zone_priors])
    deviations = np.array([zone.sd for zone in zone_priors])
    return PriorMean(members @ [zone.mean for zone in zone_priors], (members * deviations)[:, deviations > 0])
