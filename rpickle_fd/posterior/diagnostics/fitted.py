"""Reports the noise that was fitted beyond what was stated, and how well the observations predict each other."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from rpickle_fd.inference.hyperparameters import CONFLICT, LeaveOneOut, Suspect
from rpickle_fd.observations.fitted_noise import CorrelatedNoise, FittedNoise
from rpickle_fd.observations.located import LocatedObservations
from rpickle_fd.observations.observation_set import ObservationSet
from rpickle_fd.observations.replicates import OUTLIER_DISTANCE
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.findings import Finding, listed

KINDS = ("parameter", "state")


def report_fitted_noise(data: ObservationSet, noise: FittedNoise, suspects: list[Suspect]) -> Iterator[Finding]:
    """Report the outliers, the replicates that disagree, the correlated noise and the extra noise."""
    for kind in KINDS:
        yield _report_outliers(data, suspects, kind)
        yield from _report_replicates(getattr(data, kind), kind)
    yield from _report_lenses(data, suspects)
    for each in noise.correlated:
        yield _report_correlated_noise(data, each)
    yield from _report_extra_noise(data, noise)


def report_leave_one_out(data: ObservationSet, noise: FittedNoise, predictions: LeaveOneOut) -> Iterator[Finding]:
    """Report the coverage of the leave-one-out ``predictions``, and the observations that conflict with theirs."""
    names, errors = data.column("names")[predictions.rows], predictions.errors
    z = np.abs(errors / predictions.deviations)
    is_outlier = noise.is_outlier(data)[predictions.rows]
    for kind in KINDS:
        of_kind = data.is_state[predictions.rows] == (kind == "state")
        if not of_kind.any():
            continue
        table = {"names": names, "errors": errors, "deviations": predictions.deviations}
        yield Finding(figures={f"held_out_{kind}": {name: column[of_kind].tolist() for name, column in table.items()}})
        yield _report_coverage(kind, errors[of_kind & ~is_outlier], z[of_kind & ~is_outlier], is_outlier[of_kind].any())
        conflicts = [k for k in np.argsort(-z) if of_kind[k] and (z[k] > CONFLICT or is_outlier[k])]
        yield Finding(figures={f"conflicts_{kind}": names[conflicts].tolist()})
        kept = [
            f"{names[k]} (by {errors[k]:+.3g}, {z[k]:.0f} standard deviations)" for k in conflicts if not is_outlier[k]
        ]
        if kept:
            yield Finding(
                f"{len(kept)} {kind} measurement(s) conflict with what the rest predict, but kept their weight: "
                f"{listed(kept)}.",
                "Check their values and positions; if they are right, the field changes sharply there.",
            )


def _report_coverage(kind: str, errors: Array, z: Array, has_outliers: bool) -> Finding:
    """Report leave-one-out ``errors``, whose sizes in standard deviations are ``z``."""
    coverage = float(np.mean(z <= 2))
    median = float(np.median(np.abs(errors)))
    rms = float(np.sqrt(np.mean(errors**2)))
    is_low = coverage < 0.9 - 2 * np.sqrt(0.09 / len(z))
    which = " that kept their weight" * bool(has_outliers)
    return Finding(
        f"In leave-one-out prediction, {coverage:.0%} of the {len(z)} {kind} measurements{which} fell inside their 95% "
        f"intervals, with a median absolute error of {median:.3g} and a root mean square error of {rms:.3g}. These "
        "are predictions of the linearized problem.",
        "The intervals may be too narrow: check the stated noise and the boundary conditions." if is_low else None,
        {
            f"held_out_coverage_{kind}": coverage,
            f"held_out_median_error_{kind}": median,
            f"held_out_rms_error_{kind}": rms,
        },
    )


def _report_outliers(data: ObservationSet, suspects: list[Suspect], kind: str) -> Finding:
    """Name the observations of one ``kind`` that may be outliers, the farthest off first."""
    located = getattr(data, kind)
    sets_with = Counter(name for name, _ in set(zip(located.names, located.data_set, strict=True)))
    pairs = zip(data.column("names").tolist(), data.column("data_set"), strict=True)
    names = [f"{name} of set {number}" if sets_with[name] > 1 else name for name, number in pairs]
    own = [each for each in suspects if each.outlier and data.groups[data.group[each.row]].kind == kind]
    outliers = [(names[each.row], each.error, each.outlier) for each in own]
    for conflict in filter(None, getattr(data, kind).conflict):
        outliers += [(name, error, 1.0) for name, error in conflict.outliers.items()]
    outliers.sort(key=lambda outlier: -abs(outlier[1]))
    described = [f"{name} (off by {error:+.3g}, probability {share:.0%})" for name, error, share in outliers]
    text = (
        f"{len(outliers)} {kind} measurement(s) may be outliers, and lost their weight in that share of the samples: "
        f"{listed(described)}."
    )
    return Finding(
        text if outliers else "",
        "Check their values and positions. If they are right, give them as Observations with outliers=False.",
        {
            f"wild_{kind}": [name for name, _, share in outliers if share > 0.5],
            f"outlier_probabilities_{kind}": {name: share for name, _, share in outliers},
        },
    )


def _report_lenses(data: ObservationSet, suspects: list[Suspect]) -> Iterator[Finding]:
    """Name the measurements of a field that may be right because the field has a local anomaly there."""
    names = data.column("names")
    lenses = [
        f"{names[each.row]} (by {each.error:+.3g}, probability {each.lens:.0%})" for each in suspects if each.lens
    ]
    if lenses:
        yield Finding(
            f"The field may have a lens, which that share of the samples holds, where a measurement stands apart from "
            f"its surroundings: {listed(lenses)}.",
            "Check those values. More measurements beside them would show the size of a lens.",
            {"lens_probabilities": {names[each.row]: each.lens for each in suspects if each.lens}},
        )


def _report_replicates(data: LocatedObservations, kind: str) -> Iterator[Finding]:
    """Report replicates that disagree. Exact values may differ by a tenth of the deviation of their field's data."""
    far = [
        f"{name[:60]} (by about {conflict.extra_std:.2g})"
        for name, conflict, block in zip(data.names, data.conflict, data.block, strict=True)
        if conflict
        and conflict.extra_std
        > (OUTLIER_DISTANCE * conflict.stated_std or 0.1 * data.values[data.block == block].std())
    ]
    if far:
        yield Finding(
            f"Some {kind} measurements at one place differ by far more than their noise, which leaves them little "
            f"weight: {listed(far)}.",
            "Check their values and positions.",
        )


def _report_correlated_noise(data: ObservationSet, fitted: CorrelatedNoise) -> Finding:
    """Report one ``fitted`` correlated noise, and the independent part of the stated noise if it is clearly lower."""
    fraction = fitted.independent_fraction
    own = f" Their independent noise is {fraction**0.5:.2g} times the stated one." if fraction < 0.9 else ""
    return Finding(
        f"The {fitted.label(data)} have correlated errors with a standard deviation of "
        f"{fitted.kernel.variance**0.5:.2g} and a correlation length of {fitted.kernel.length:.2g} in "
        f"{'time' if fitted.in_time else 'space'}, which were fitted.{own}",
        "Give their covariance if you know it. If they have no such errors, look for what the model lacks.",
    )


def _report_extra_noise(data: ObservationSet, errors: FittedNoise) -> Iterator[Finding]:
    """Report the extra noise of all the groups at once, with advice if any is large beside the stated noise."""
    kept = ~errors.is_outlier(data)
    described = []
    is_large = False
    for number in np.flatnonzero(errors.extra_variances):
        rows, extra = kept & (data.group == number), errors.extra_variances[number]
        # Exact values are allowed an extra noise of 1% of their standard deviation.
        is_large |= extra > (4 * data.variances[rows].mean() or 1e-4 * data.column("values")[rows].var())
        described.append(f"{np.sqrt(extra):.2g} in the {data.groups[number].label}")
    if described:
        yield Finding(
            f"There is extra noise, which neither the stated noise nor the model explains: {listed(described)}. It was "
            "added to the stated noise.",
            "Check the stated noise, and that the model and the prior allow these values." if is_large else None,
        )
