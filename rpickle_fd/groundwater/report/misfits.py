"""Warnings from the predictions: wells that the model cannot match, and heads that cannot be."""

import numpy as np

from rpickle_fd.groundwater.formatting import brief_list, count_text, number_text
from rpickle_fd.groundwater.inputs.notices import Notice
from rpickle_fd.groundwater.site.site import StudySite
from rpickle_fd.groundwater.wells.bounds import bounds_text
from .predictions import Predictions

#: So many of the lowest or highest wells, all missed on one side, point to the model and not to the wells.
PATTERN = 3
#: A measurement conflicts with the others if it is this many standard deviations from its held-out prediction.
CONFLICT_SDS = 5.0


def missed_wells(site: StudySite, heads: Predictions, logs: Predictions) -> list[Notice]:
    """Return notices of the measurements that conflict with what the others predict, and of any pattern in them.

    A measurement that is probably sound, but may be an outlier or in a lens, gets only a remark.
    """
    unit, notices = site.wells.units.suffix(1), []
    errors = heads.held_out - heads.measured
    explained = np.zeros(len(errors), dtype=bool)
    for sign, wells, side, lacking in (
        (1, "lowest", "high", "an outlet that the site file lacks, such as a drain, a spring, a river or pumping"),
        (-1, "highest", "low", "a source that the site file lacks, such as recharge, an inflow or a losing river"),
    ):
        tested = np.flatnonzero(~np.isnan(errors))
        order = tested[np.argsort(sign * heads.measured[tested])]
        rows = order[np.cumprod(sign * errors[order] > 2 * heads.held_out_std[order], dtype=bool)]
        if len(rows) >= PATTERN:
            explained[rows] = True
            sizes = " to ".join(dict.fromkeys(number_text(each) for each in np.sort(np.abs(errors[rows]))[[0, -1]]))
            names = brief_list([site.wells.mentions[k] for k in rows])
            finding = f"The {len(rows)} {wells} heads are all modelled too {side}, by {sizes}{unit}."
            notices.append(Notice(finding, f"Look near {names} for {lacking}."))
    notices += _conflicting_wells(site, heads, "head", explained)
    return notices + _conflicting_wells(site, logs, site.field, np.zeros_like(explained))


def dry_cells(site: StudySite, cell_heads: np.ndarray) -> list[Notice]:
    """Return a warning if the head is below the aquifer's base in some cells."""
    base = site.aquifer.base
    if base is None or not (dry := cell_heads <= base).any():
        return []
    where = site.domain.cell_position(int(np.argmax(base - cell_heads)))
    finding = f"In {dry.sum()} of {len(dry)} cells the head is below the base, so they are dry and have no real head."
    return [Notice(finding, f"Check the base and the pumping rates around {where}, where the aquifer runs dry.")]


def heads_above_ground(site: StudySite, cell_heads: np.ndarray, well_heads: np.ndarray) -> list[Notice]:
    """Return a warning if heads are above the land surface, or above the ground at a well.

    A well that was measured above its ground is artesian, and does not count.
    """
    unit, wells, surface = site.wells.units.suffix(1), site.wells, site.land_surface
    findings, places = [], []
    if surface is not None and (flooded := cell_heads > surface).any():
        areas, heights = site.grid.areas, cell_heads - surface
        share = number_text(100 * areas[flooded].sum() / areas.sum())
        highest = number_text(heights.max())
        findings.append(f"The head is above the land surface in {share}% of the aquifer, by up to {highest}{unit}.")
        places.append(site.domain.cell_position(int(heights.argmax())))
    if (rows := np.flatnonzero((well_heads > wells.ground) & ~(wells.head >= wells.ground))).size:
        heights = well_heads - wells.ground
        listing = brief_list(f"{wells.mentions[k]} (by {number_text(heights[k])}{unit})" for k in rows)
        findings.append(f"The predicted head is above the ground at {listing}.")
        places.append(brief_list([wells.mentions[k] for k in rows], 3))
    action = (
        f"Heads are above the ground at {' and at '.join(places)}. Unless the aquifer is artesian there, add the drain "
        "or spring that takes the water, or check the recharge."
    )
    return [Notice(" ".join(findings), action)] if findings else []


def broken_bounds(site: StudySite, predicted: Predictions, quantity: str) -> list[Notice]:
    """Return a warning of the wells at which the posterior does not keep to the bounds on the ``quantity``."""
    rows, labels = np.flatnonzero(predicted.breaks_bound), site.wells.mentions
    limits = predicted.bounds if quantity == "head" else np.exp(predicted.bounds)
    described = [
        f"{labels[k]} ({bounds_text(limits[k])}; {_miss_text(site, quantity, predicted.excess[k])})" for k in rows
    ]
    finding = (
        f"At {count_text(len(rows), 'well')} the {quantity} does not keep to its bound: {brief_list(described, 12)}."
    )
    action = (
        f"Check the bound on the {quantity} at {brief_list(labels[k] for k in rows)}. A bound never loses its "
        "weight, so a wrong one distorts the result."
    )
    return [Notice(finding, action)] if rows.size else []


def _conflicting_wells(site: StudySite, predicted: Predictions, quantity: str, explained: np.ndarray) -> list[Notice]:
    """Return notices of the wells whose ``quantity`` conflicts with its held-out prediction.

    The wells that are ``explained`` by a pattern are listed, but need no checking.
    """
    errors = np.where(np.isnan(predicted.held_out), predicted.mean, predicted.held_out) - predicted.measured
    labels, notices = site.wells.mentions, []
    causes = {"an outlier": predicted.outlier_probability, "in a lens": predicted.lens_probability}

    def listed(rows: list[int]) -> str:
        texts = []
        for row in rows:
            chances = [f"; {cause} with probability {each[row]:.0%}" for cause, each in causes.items() if each[row]]
            texts.append(f"{labels[row]} ({_miss_text(site, quantity, errors[row])}{''.join(chances)})")
        return brief_list(texts, 12)

    is_binding = np.abs(predicted.bounds - predicted.mean[:, None]) < 2 * predicted.predictive_std[:, None]
    binding = brief_list(labels[k] for k in np.flatnonzero(is_binding.any(axis=1) | predicted.breaks_bound))
    doubt = predicted.outlier_probability + predicted.lens_probability
    conflicts = (np.abs(errors) > CONFLICT_SDS * predicted.held_out_std) | (doubt > 0.5)
    for chosen, fate, otherwise in (
        (predicted.is_outlier, "lost their weight", "write outliers = false under [wells]"),
        (conflicts & ~predicted.is_outlier, "kept their weight", "the aquifer changes sharply there"),
    ):
        rows = sorted(np.flatnonzero(chosen).tolist(), key=lambda row: -abs(errors[row]))
        if rows:
            finding = (
                f"At {count_text(len(rows), 'well')} the {quantity} conflicts with what the others predict, and the "
                f"measurements {fate}: {listed(rows)}."
            )
            suspects = brief_list([labels[row] for row in rows if not explained[row]])
            action = f"Check the {quantity} and the position of {suspects}. If they are right, {otherwise}."
            action += f" A wrong bound could cause this too, at {binding}." * bool(binding)
            notices.append(Notice(finding, action if suspects else ""))
    if rows := np.flatnonzero((doubt > 0) & ~conflicts).tolist():
        text = f"The {quantity} stands somewhat apart from the others, which the samples allow for, at {listed(rows)}."
        notices.append(Notice(text, level="remark"))
    return notices


def _miss_text(site: StudySite, quantity: str, error: float) -> str:
    """Return a phrase on an ``error``: the modelled less the measured head, or log of the field."""
    unit = site.wells.units.suffix(1)
    size = f"{number_text(abs(error))}{unit}" if quantity == "head" else f"{number_text(np.exp(abs(error)))} times"
    return f"modelled {size} too {'high' if error > 0 else 'low'}"
