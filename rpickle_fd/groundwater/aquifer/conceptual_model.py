"""The aquifer that a site file describes, checked for whether it has a steady flow at all."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rpickle_fd.groundwater.darcy import Aquifer
from rpickle_fd.groundwater.formatting import range_text
from rpickle_fd.groundwater.inputs.files import InputFiles
from rpickle_fd.groundwater.stresses import (
    FixedHead,
    HeadCondition,
    LeakyBoundary,
    LeakyZone,
    Source,
    Stress,
    specified_heads,
)
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError
from .boundaries import build_boundaries
from .domain import Domain, read_domain
from .pumping import Pump, place_pumps
from .spatial_values import SpatialValue
from .uncertain_values import MeasuredDischarge, UncertainValue
from .zones import Zone, cell_values, leakage, recharge_source, zones_by_key

#: The values of each kind of stress that may be uncertain, by their keys in the site file.
_UNCERTAIN = {Source: ("recharge", "rate"), LeakyZone: ("head", "leakance")}
_OF_BOUNDARIES = ("head", "inflow", "conductance")


@dataclass(frozen=True, eq=False)
class ConceptualModel:
    """The ``aquifer`` has the mean of each ``uncertain`` value.

    ``zones`` has the cells of each zone by its name, and ``units`` are those that have their own prior.
    ``land_surface`` has its elevation in each cell, if it is given.
    """

    domain: Domain
    aquifer: Aquifer
    uncertain: list[UncertainValue]
    discharges: list[MeasuredDischarge]
    pumps: dict[Source, Pump]
    zones: dict[str, Array]
    prior_zones: list[Zone]
    land_surface: Array | None


def build_conceptual_model(inputs: InputFiles, content: dict[str, Any]) -> ConceptualModel:
    domain = read_domain(inputs, content)
    entries: dict[Stress, dict[str, Any]] = dict(zip(build_boundaries(domain), content["boundary"], strict=True))
    zones = zones_by_key(domain, content)
    entries |= {leakage(domain, zone): zone.entry for zone in zones["leakance"]}
    head_conditions = [each for each in entries if isinstance(each, HeadCondition)]
    _require_heads_everywhere(domain, head_conditions)
    entries |= {source: zone.entry for zone in zones["recharge"] if (source := recharge_source(domain, zone))}
    pumps = place_pumps(inputs, domain.frame, domain.grid, domain.pumps)
    entries |= {source: pump.entry for source, pump in pumps.items()}
    uncertain = [
        UncertainValue(stress, "rate" if key == "recharge" else key, sd)
        for stress, entry in entries.items()
        for key, sd in entry["sd"].items()
        if key in _UNCERTAIN.get(type(stress), _OF_BOUNDARIES)
    ]
    gauges = [
        MeasuredDischarge(stress, float(entry["discharge"]), entry["sd"]["discharge"])
        for stress, entry in entries.items()
        if "discharge" in entry and not isinstance(stress, Source)
    ]
    rates = [getattr(stress, key, 0) for stress in entries for key in ("inflow", "rate")]
    if not (np.ptp(specified_heads(head_conditions)) or any(map(np.any, rates))):
        advice = ". Give an uncertain value the mean that you expect" * bool(uncertain)
        raise InputError(
            f"{inputs.path}: no water flows, as there is one head and no inflow, recharge or pumping{advice}"
        )
    thickness, base = (cell_values(domain, key, zones[key]) for key in ("thickness", "base"))
    if thickness is not None and thickness.min() <= 0:
        where = domain.frame.position(domain.grid.centroids[thickness.argmin()])
        raise InputError(f"{inputs.path}: the thickness is {thickness.min():.4g} at {where}, but must be positive")
    if base is not None:
        _require_wet(domain, base, head_conditions)
    aquifer = Aquifer(domain.grid, stresses=tuple(entries), thickness=thickness, base=base)
    named = {zone.name: zone.cells for own in zones.values() for zone in own if zone.name is not None}
    return ConceptualModel(
        domain, aquifer, uncertain, gauges, pumps, named, zones["mean"], _land_surface(domain, content)
    )


def _land_surface(domain: Domain, content: dict[str, Any]) -> Array | None:
    if "land_surface" not in content:
        return None
    given = SpatialValue.read(domain, content["land_surface"], str(domain.inputs.path), "land_surface")
    return given.over(np.arange(len(domain.grid.cells)))


def _cells_beside(domain: Domain, stress: HeadCondition) -> Array:
    grid = domain.grid
    return stress.cells if isinstance(stress, LeakyZone) else grid.edges[1][grid.edge_numbers(stress.edges), 0]


def _require_heads_everywhere(domain: Domain, head_conditions: list[HeadCondition]) -> None:
    path, grid = domain.inputs.path, domain.grid
    if not head_conditions:
        raise InputError(
            f"{path}: there is no head boundary, so heads are undetermined: add a [[boundary]] with a head"
        )
    touched = np.concatenate([_cells_beside(domain, each) for each in head_conditions])
    if (loose := np.flatnonzero(~np.isin(grid.pieces, grid.pieces[touched]))).size:
        remedy = "the mesh's surfaces, so that they share their curves" if domain.outline is None else "the polygons"
        raise InputError(
            f"{path}: {len(loose)} cells around {domain.frame.position(grid.centroids[loose[0]])} are cut off from "
            f"every head boundary: join {remedy}, or give that part a head"
        )


def _require_wet(domain: Domain, base: Array, head_conditions: list[HeadCondition]) -> None:
    for each in head_conditions:
        below = base[_cells_beside(domain, each)]
        if isinstance(each, FixedHead | LeakyBoundary) and (each.head.max(axis=1) < below).all():
            raise InputError(
                f"{domain.inputs.path}: the head of the boundary '{each.name}', {range_text(each.head)}, is below the "
                f"aquifer's base, {range_text(below)}: both are elevations above one datum"
            )
