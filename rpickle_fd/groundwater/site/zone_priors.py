"""The prior's mean where the site file gives it: for the whole aquifer, or for each zone. It is a guess with an sd."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rpickle_fd.groundwater.aquifer.conceptual_model import Built
from rpickle_fd.groundwater.aquifer.zones import rest_of
from rpickle_fd.priors.normal import PriorMean
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError

#: The sd of a mean that is taken from a zone's own measurements: so wide, a factor of ten, that they alone set it.
OPEN = float(np.log(10))


@dataclass(frozen=True, eq=False)
class Guess:
    """The mean of the natural log of the field in ``cells``. It is ``given``, or else that of the ``tests`` in them."""

    name: str
    cells: Array
    mean: float
    sd: float
    tests: int
    given: bool = True


def read_guesses(built: Built, settings: dict[str, Any], field: str, logs: Array, cells: Array) -> list[Guess]:
    """``logs`` are measured in these ``cells``. There are none if the data alone choose the mean."""
    place, variance = f"{built.ground.inputs.path}, [settings]", settings.get("variance")

    def guess(name: str, place: str, own: Array, given: Any, is_exact_if_tested: bool = False) -> Guess:
        tested = logs[np.isin(cells, own)]
        if given == "measured":
            if not tested.size:
                raise InputError(
                    f"{place}: no well measures the {field} in {name}, so guess the mean of its natural log there, as "
                    "in mean = { mean = 5, sd = 1 }"
                )
            return Guess(name, own, float(tested.mean()), OPEN, len(tested), given=False)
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
        return Guess(name, own, float(mean), float(sd), len(tested))

    found = [guess(str(zone.name), zone.place, zone.cells, zone.entry["mean"]) for zone in built.units]
    if (found or "mean" in settings) and len(rest := rest_of(built.ground, built.units)):
        name = "the rest of the aquifer" if found else "the aquifer"
        found.append(guess(name, place, rest, settings.get("mean", "measured"), is_exact_if_tested=True))
    return found


def prior_mean(guesses: list[Guess], cells: Array) -> float | PriorMean | None:
    """For a field whose nodes are in these ``cells``."""
    if not guesses:
        return None
    if len(guesses) == 1 and not guesses[0].sd:
        return guesses[0].mean
    members = np.column_stack([np.isin(cells, guess.cells) for guess in guesses])
    deviations = np.array([guess.sd for guess in guesses])
    return PriorMean(members @ [guess.mean for guess in guesses], (members * deviations)[:, deviations > 0])
