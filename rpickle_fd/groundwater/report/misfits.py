"""What the predictions say against a site: wells that the model cannot match, and heads that cannot be."""

from dataclasses import dataclass

import numpy as np

from rpickle_fd.groundwater.formatting import brief_list, count_text, number_text
from rpickle_fd.groundwater.site.site import StudySite
from rpickle_fd.inference.posing.hyperparameters import CONFLICT
from rpickle_fd.runtime.arrays import Array
from .predictions import Predictions

#: So many of the lowest or highest wells, all missed on one side, point to the model and not to the wells.
PATTERN = 3


@dataclass(frozen=True)
class Concern:
    """A ``finding``, and the ``action`` that it calls for. The action can be read without the finding."""

    finding: str
    action: str

    def __str__(self) -> str:
        return f"{self.finding} {self.action}".strip()


def missed_wells(site: StudySite, heads: Predictions, logs: Predictions) -> list[Concern]:
    """Name the measurements that conflict with what the others predict, and any pattern among them."""
    unit, concerns = site.wells.units.suffix(1), []
    errors = heads.held_out - heads.measured
    explained = np.zeros(len(errors), dtype=bool)
    for sign, wells, lacking in (
        (1, "lowest", "an outlet that the site file lacks, such as a drain, a spring, a river or pumping"),
        (-1, "highest", "a source that the site file lacks, such as recharge, an inflow or a losing river"),
    ):
        tested = np.flatnonzero(~np.isnan(errors))
        order = tested[np.argsort(sign * heads.measured[tested])]
        rows = order[np.cumprod(sign * errors[order] > 2 * heads.held_out_std[order], dtype=bool)]
        if len(rows) >= PATTERN:
            explained[rows] = True
            sizes = " to ".join(dict.fromkeys(number_text(each) for each in np.sort(np.abs(errors[rows]))[[0, -1]]))
            names = brief_list([site.wells.mentions[k] for k in rows])
            finding = (
                f"The {len(rows)} {wells} heads are all modelled too {'high' if sign > 0 else 'low'}, by {sizes}{unit}."
            )
            concerns.append(Concern(finding, f"Look near {names} for {lacking}."))
    return (
        concerns
        + _conflicting_wells(site, heads, "head", explained)
        + _conflicting_wells(site, logs, site.field, explained & False)
    )


def dry_cells(site: StudySite, cell_heads: Array) -> list[Concern]:
    base = site.aquifer.base
    if base is None or not (dry := cell_heads <= base).any():
        return []
    where = site.domain.cell_position(int(np.argmax(base - cell_heads)))
    finding = (
        f"In {dry.sum()} of {len(dry)} cells the head is below the base, so they are dry and their heads mean nothing."
    )
    return [Concern(finding, f"Check the base and the pumping rates around {where}, where the aquifer runs dry.")]


def heads_above_ground(site: StudySite, cell_heads: Array, well_heads: Array) -> list[Concern]:
    """Compare the heads with the land surface, and with the ground of each well that was not measured above it."""
    unit, wells, surface = site.wells.units.suffix(1), site.wells, site.conceptual_model.land_surface
    findings, places = [], []
    if surface is not None and (flooded := cell_heads > surface).any():
        areas, heights = site.aquifer.grid.areas, cell_heads - surface
        share = number_text(100 * areas[flooded].sum() / areas.sum())
        findings.append(
            f"The head is above the land surface in {share}% of the aquifer, by up to "
            f"{number_text(heights.max())}{unit}."
        )
        places.append(site.domain.cell_position(int(heights.argmax())))
    if (rows := np.flatnonzero((well_heads > wells.ground) & ~(wells.head >= wells.ground))).size:
        listing = brief_list(
            [f"{wells.mentions[k]} (by {number_text(well_heads[k] - wells.ground[k])}{unit})" for k in rows]
        )
        findings.append(f"The predicted head is above the ground at {listing}.")
        places.append(brief_list([wells.mentions[k] for k in rows], 3))
    action = (
        f"Heads are above the ground at {' and at '.join(places)}. Unless the aquifer is artesian there, add the drain "
        "or spring that takes the water, or check the recharge."
    )
    return [Concern(" ".join(findings), action)] if findings else []


def _conflicting_wells(site: StudySite, predicted: Predictions, quantity: str, explained: Array) -> list[Concern]:
    """The wells that are ``explained`` by a pattern are listed, but need no checking."""
    errors = np.where(np.isnan(predicted.held_out), predicted.mean, predicted.held_out) - predicted.measured
    labels, concerns = site.wells.mentions, []

    def missed(row: int) -> str:
        error = abs(errors[row])
        size = (
            f"{number_text(error)}{site.wells.units.suffix(1)}"
            if quantity == "head"
            else f"{number_text(np.exp(error))} times"
        )
        return f"{labels[row]} (modelled {size} too {'high' if errors[row] > 0 else 'low'})"

    is_far = np.abs(errors) > CONFLICT * predicted.held_out_std
    for chosen, fate, otherwise in (
        (predicted.is_outlier, "lost their weight", "write outliers = false under [wells]"),
        (is_far & ~predicted.is_outlier, "kept their weight", "the aquifer changes sharply there"),
    ):
        rows = sorted(np.flatnonzero(chosen).tolist(), key=lambda row: -abs(errors[row]))
        if rows:
            finding = (
                f"At {count_text(len(rows), 'well')} the {quantity} conflicts with what the others predict, and the "
                f"measurements {fate}: {brief_list(list(map(missed, rows)), 12)}."
            )
            suspects = brief_list([labels[row] for row in rows if not explained[row]])
            action = f"Check the {quantity} and the position of {suspects}. If they are right, {otherwise}."
            concerns.append(Concern(finding, action if suspects else ""))
    return concerns
