"""What the user should know of what was fitted beyond the plain prior and the stated noise."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from rpickle_fd.observations.fitted_noise import CorrelatedNoise, FittedNoise
from rpickle_fd.observations.located import LocatedObservations
from rpickle_fd.observations.observation_set import ObservationSet
from rpickle_fd.observations.replicates import OUTLIER_DISTANCE
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.findings import Finding

KINDS = ("parameter", "state")
#: So many measurements are named in one sentence.
NAMED = 8


def remarks_on_errors(data: ObservationSet, errors: FittedNoise) -> Iterator[Finding]:
    for kind in KINDS:
        yield from _of_wild_values(data, errors, kind)
        yield from _of_repeats(getattr(data, kind), kind)
    for each in errors.correlated:
        yield _of_shared_errors(data, each)
    yield from _of_scatter(data, errors)


def wild_names(data: ObservationSet, errors: FittedNoise) -> dict[str, list[str]]:
    """As figures, for the parameter and the state. The farthest off comes first."""
    return {f"wild_{kind}": [name for name, _ in _wild(data, errors, kind)] for kind in KINDS}


def remarks_on_anisotropy(settings: Mapping[str, Any]) -> Iterator[Finding]:
    """For each prior whose lengths were fitted and differ."""
    if "length" not in settings["chosen_from_data"]:
        return
    for name, prior in settings.get("priors", {"the parameter": settings}).items():
        lengths = prior.get("length")
        if np.ndim(lengths):
            axes = np.array(prior.get("axes") or np.eye(len(lengths)))
            along = [f"{length:.3g} along {_direction(axis)}" for length, axis in zip(lengths, axes.T, strict=True)]
            yield Finding(
                f"The fitted prior is anisotropic: the correlation length of {name} is {' and '.join(along)}."
            )


def listed(items: list[str]) -> str:
    more = f"; and {len(items) - NAMED} more" if len(items) > NAMED else ""
    return "; ".join(items[:NAMED]) + more


def _direction(axis: Array) -> str:
    return "(" + ", ".join(f"{entry:.2f}" for entry in np.round(axis, 2) + 0.0) + ")"


def _wild(data: ObservationSet, errors: FittedNoise, kind: str) -> list[tuple[str, float]]:
    names = data.joined("names")
    pairs = zip(errors.outliers, errors.outlier_residuals, strict=True)
    mine = [(names[row], miss) for row, miss in pairs if data.groups[data.group[row]].kind == kind]
    for conflict in filter(None, getattr(data, kind).conflict):
        mine += conflict.outvoted.items()
    return sorted(mine, key=lambda pair: -abs(pair[1]))


def _of_wild_values(data: ObservationSet, errors: FittedNoise, kind: str) -> Iterator[Finding]:
    wild = [f"{name} (off by {miss:+.3g})" for name, miss in _wild(data, errors, kind)]
    if wild:
        yield Finding(
            f"{len(wild)} {kind} measurement(s) conflict with the rest so far that they lost their weight: "
            f"{listed(wild)}.",
            "Check their values and positions. If they are right, give them as Observations with outliers=False.",
        )


def _of_repeats(data: LocatedObservations, kind: str) -> Iterator[Finding]:
    """Exact values are allowed to differ by a tenth of the spread of their like."""
    far = [
        f"{name[:60]} (by about {conflict.deviation:.2g})"
        for name, conflict, block in zip(data.names, data.conflict, data.block, strict=True)
        if conflict
        and conflict.deviation > (OUTLIER_DISTANCE * conflict.stated or 0.1 * data.values[data.block == block].std())
    ]
    if far:
        yield Finding(
            f"Some {kind} measurements at one place differ by far more than their noise, which leaves them little "
            f"weight: {listed(far)}.",
            "Check their values and positions.",
        )


def _of_shared_errors(data: ObservationSet, fitted: CorrelatedNoise) -> Finding:
    own = f" Their independent noise is {fitted.independent_fraction**0.5:.2g} times the stated one." * (
        fitted.independent_fraction < 0.9
    )
    return Finding(
        f"The {fitted.label(data)} share errors with a standard deviation of {fitted.variance**0.5:.2g} "
        f"and a correlation length of {fitted.length:.2g} in {'time' if fitted.in_time else 'space'}, which were "
        f"fitted.{own}",
        "Give their covariance if you know it. If they have no such errors, look for what the model lacks.",
    )


def _of_scatter(data: ObservationSet, errors: FittedNoise) -> Iterator[Finding]:
    kept = ~errors.is_outlier(data)
    for number, extra in enumerate(errors.scatter):
        if not extra:
            continue
        rows = kept & (data.group == number)
        # Exact values are allowed a scatter of 1% of their spread.
        allowed = 4 * data.variances[rows].mean() or 1e-4 * data.joined("values")[rows].var()
        yield Finding(
            f"The {data.groups[number].label} scatter by about {np.sqrt(extra):.2g} more than their stated noise and "
            "the model explain; that was added to their noise.",
            "Check the stated noise, and that the model and the prior allow these values." if extra > allowed else None,
        )
