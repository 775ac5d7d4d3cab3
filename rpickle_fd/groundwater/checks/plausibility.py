"""Checks whether the boundaries and sources can produce the measurements, by the flow in some uniform aquifers."""

from contextlib import suppress
from itertools import product

import firedrake as fd
import numpy as np

from rpickle_fd import SolveError
from rpickle_fd.groundwater.formatting import brief_list, range_text
from rpickle_fd.groundwater.inputs.notices import Notice
from rpickle_fd.groundwater.site.inverse_problem import SiteInversion
from rpickle_fd.groundwater.site.site import StudySite
from rpickle_fd.groundwater.stresses import (
    LOG_NORMAL_KEYS,
    HeadCondition,
    Inflow,
    LeakyBoundary,
    Source,
    specified_heads,
)

#: The uniform aquifers reach at least this factor above and below the typical measured value.
FACTOR = 10.0
#: Uncertain values are tried this many standard deviations from their means.
DEVIATIONS = 3
FOOT = 0.3048


def check_plausibility(inversion: SiteInversion) -> list[Notice]:
    """Return notices of measurements that no uniform aquifer comes near. A fatal one means a useless run."""
    site, solutions = inversion.site, _uniform_solutions(inversion)
    if not solutions:
        text = f"{site.path}: no steady flow could be found for this aquifer. {no_flow_advice(site)}"
        return [Notice(text, level="fatal")]
    of_heads = _check_heads(inversion, solutions) + _check_bounds(inversion, solutions)
    return of_heads or _check_discharges(inversion, solutions)


def _check_bounds(inversion: SiteInversion, solutions: list[tuple[np.ndarray, np.ndarray]]) -> list[Notice]:
    """Return a fatal notice of bounds that exclude every head within reach, since a bound never loses its weight."""
    site, wells = inversion.site, inversion.site.wells
    if not site.heads.bounded.size:
        return []
    reached = [specified_heads(site.aquifer.stresses)]
    for solution in solutions:
        inversion.move_to(*solution)
        reached += [solution[1], inversion.heads_at_wells()]
    heads, (lower, upper) = np.concatenate(reached), site.heads.bounds.T
    rows = np.flatnonzero(np.fmax(lower - heads.max(), heads.min() - upper) > 4 * site.heads.errors)
    names = brief_list(f"{wells.names[k]} ({wells.head_text(k)})" for k in rows.tolist())
    text = (
        f"{wells.path}: these boundaries and sources can produce heads of {range_text(heads, 5)}"
        f"{wells.units.suffix(1)}, which the bounds exclude at {names}. Check their signs, datum and units, and that a "
        "bottom is an elevation. If they are right, an outlet or a source is missing"
    )
    return [Notice(text, level="fatal")] if rows.size else []


def _check_heads(inversion: SiteInversion, solutions: list[tuple[np.ndarray, np.ndarray]]) -> list[Notice]:
    """Return a notice if the measured heads are far from all ``solutions``, or slope the other way.

    Heads stay between those of the boundaries unless sources drive them out, and sources act most in the tightest
    aquifer.
    """
    site, fields = inversion.site, [heads for _, heads in solutions]
    if not (rows := site.heads.rows).size:
        return []
    measured, tolerance = site.heads.values[rows], 4 * site.heads.errors[rows]
    uniform = np.empty((len(solutions), len(rows)))
    for heads, solution in zip(uniform, solutions, strict=True):
        inversion.move_to(*solution)
        heads[:] = inversion.heads_at_wells()[rows]
    given = specified_heads(site.aquifer.stresses)
    slack = DEVIATIONS * max((each.sd for each in site.uncertain if each.key == "head"), default=0.0)
    limits = np.array([min(given.min(), np.min(fields)), max(given.max(), np.max(fields))])
    typical = uniform[0]
    scale = max(np.ptp(given), np.ptp(typical))
    lowest, highest = np.minimum(limits[0], uniform.min(axis=0)), np.maximum(limits[1], uniform.max(axis=0))
    outside = np.maximum(lowest - measured, measured - highest) - tolerance
    apart = np.maximum(uniform.min(axis=0) - measured, measured - uniform.max(axis=0)) - tolerance
    agreement = max(_correlation(measured, heads) for heads in uniform)
    varied = len(rows) >= 5 and np.ptp(measured) > max(0.2 * np.ptp(given), 2 * np.median(tolerance), 2 * slack)

    fatal, actual = True, f"they are {range_text(measured, 5)}"
    if np.median(outside) > 0.05 * scale:
        evidence = f"{actual}, and only {range_text(limits, 5)} is within reach"
    elif np.median(apart) > np.ptp(given) + np.ptp(measured):
        evidence = f"{actual}, and with the {site.field} given they would be about {range_text(typical, 4)}"
    elif varied and agreement < -max(0.5, 2 / np.sqrt(len(rows))):
        evidence, fatal = "they rise where they should fall", agreement < -0.75
    elif (beyond := np.flatnonzero(outside > 0.01 * scale)).size:
        worst_first = beyond[np.argsort(-outside[beyond])]
        names = brief_list(f"{site.wells.names[rows[k]]} ({measured[k]:.6g})" for k in worst_first)
        is_low = measured[beyond] < lowest[beyond]
        lacking = ["an outlet, such as a drain, a river or pumping"] * bool(is_low.any())
        lacking += ["a source, such as recharge or an inflow"] * (not is_low.all())
        text = (
            f"{site.wells.path}: {len(beyond)} of {len(rows)} heads are outside the {range_text(limits, 5)}"
            f"{site.wells.units.suffix(1)} that these boundaries and sources can produce: {names}. The site file may "
            f"lack {', or '.join(lacking)}. If not, check their datum and units, and the boundaries' heads and tags"
        )
        return [Notice(text)]
    else:
        return []
    causes = "".join(f"\n  - {cause}" for cause in _likely_causes(site, measured, typical, agreement, scale))
    message = f"the heads in {site.wells.path} cannot come from these boundaries and sources: {evidence}"
    return [Notice(f"{site.path}: {message}. Likely causes:{causes}", level="fatal" if fatal else "warning")]


def no_flow_advice(site: StudySite) -> str:
    """Return a sentence on the usual reasons why the flow cannot be computed."""
    causes = ["the units of the rates and of the table agree", "the heads and the boundaries share one datum"]
    if site.aquifer.base is not None:
        causes.append("the base is not so high, or pumping so strong, that the aquifer runs dry")
    conditions = [each for each in site.aquifer.stresses if isinstance(each, HeadCondition)]
    if all(isinstance(each, LeakyBoundary) and each.bottom is not None for each in conditions):
        causes.append("no more water is taken out than the rivers and recharge can supply")
    return f"Check that {'; that '.join(causes)}"


def _check_discharges(inversion: SiteInversion, solutions: list[tuple[np.ndarray, np.ndarray]]) -> list[Notice]:
    """Return a warning of each measured discharge that none of the ``solutions`` comes near."""
    found = []
    for measured in inversion.site.discharges:
        form, discharges = inversion.flow.discharge(measured.stress), []
        for solution in solutions:
            inversion.move_to(*solution)
            discharges.append(-fd.assemble(form))
        if max(min(discharges) - measured.discharge, measured.discharge - max(discharges)) > 4 * measured.sd:
            message = (
                f"{inversion.site.path}: the discharge of {measured.stress.name} is measured as "
                f"{measured.discharge:.4g}, but would be about {range_text(np.array(discharges), 4)}. Check its units "
                f"and its sign: it is the volume per time that leaves the aquifer"
            )
            found.append(Notice(message))
    return found


def _uniform_solutions(inversion: SiteInversion) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the unknowns and the heads of some uniform aquifers, the most typical first.

    The uncertain values are tried at their means, and where they all raise the heads, or all lower them.
    """
    site, model = inversion.site, inversion.model
    logs = site.logs.values[site.logs.rows]
    level = np.full(len(site.grid.cells), np.median(logs) if logs.size else 0.0)
    for zone in site.zone_priors if len(site.zone_priors) > 1 or not logs.size else ():
        level[zone.cells] = zone.mean
    guessed = max((zone.sd for zone in site.zone_priors if not zone.tests), default=0.0)
    variance = (site.settings.variance or 0.0) + guessed**2
    reach = max(np.log(FACTOR), 2 * np.sqrt(variance), 2 * logs.std() if logs.size else 0.0)
    # Less pumping raises the heads, and so does a tighter bed wherever the aquifer drains into it.
    lowers = [each.key in LOG_NORMAL_KEYS or each.stress in site.pumps for each in site.uncertain]
    rises = DEVIATIONS * np.where(lowers, -1, 1) * [each.prior.std for each in site.uncertain]
    solutions = []
    for sign, step in product((0, 1, -1) if site.uncertain else (0,), (0, -0.5, 0.5, -1, 1)):
        unknowns = inversion.unknowns(level + step * reach, sign * rises)
        with suppress(SolveError):
            solutions.append((unknowns, model.solution(unknowns).u))
    return solutions


def _correlation(a: np.ndarray, b: np.ndarray) -> float:
    """Return the correlation of two sets of heads, or 0 if either is constant."""
    return float(np.corrcoef(a, b)[0, 1]) if min(np.ptp(a), np.ptp(b)) > 1e-9 * np.abs(b).max() else 0.0


def _likely_causes(
    site: StudySite, measured: np.ndarray, typical: np.ndarray, agreement: float, scale: float
) -> list[str]:
    """Return the usual causes of impossible heads, with those first that the numbers point to.

    ``typical`` are the heads of the most typical aquifer, ``agreement`` is their best correlation with the ``measured``
    ones, and ``scale`` is the range of the site's heads.
    """
    offset = float(np.median(measured - typical))
    shifted, reverse = abs(offset) > 0.5 * scale, agreement < -0.5
    in_feet = any(np.median(np.abs(measured * f - typical)) < 0.2 * abs(offset) for f in (FOOT, 1 / FOOT))
    too_steep = bool(np.ptp(typical) > 10 * np.ptp(measured))
    has_rates = any(isinstance(each, Source | Inflow) for each in site.aquifer.stresses)
    weights = {
        "the table has depths to water, and not elevations above the boundaries' datum": shifted * (2 + 3 * reverse),
        f"the wells and the boundaries have different datums: the heads are about {offset:+.3g} off": shifted * 3,
        "the tags of two boundaries are swapped, or a rate has the wrong sign": 1 + 5 * (reverse and not shifted),
        "the units of length differ, such as feet in the table and metres in the site file": 1 + 3 * in_feet,
        f"the units of time differ between the {site.field} and the rates": has_rates * (1 + 6 * too_steep),
        "recharge, pumping or a boundary is missing": 1 + (not shifted),
    }
    return sorted(filter(weights.__getitem__, weights), key=lambda cause: -weights[cause])
