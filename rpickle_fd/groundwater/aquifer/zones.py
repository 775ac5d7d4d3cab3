"""What holds over areas: recharge, thickness, base, leakage and the prior's mean, for each zone and for the rest."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rpickle_fd.groundwater.stresses import LeakyZone, Source
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError
from .domain import Domain
from .spatial_values import SpatialValue

KEYS = ("recharge", "thickness", "base", "leakance", "mean")


@dataclass(frozen=True, eq=False)
class Zone:
    """The ``cells`` that a value in ``entry`` holds for. The rest of the aquifer has no ``name``."""

    name: str | None
    place: str
    entry: dict[str, Any]
    cells: Array


def zones_by_key(domain: Domain, content: dict[str, Any]) -> dict[str, list[Zone]]:
    """For each value, the zones that give it, and then the rest of the aquifer if the top of the file does."""
    found: dict[str, list[Zone]] = {key: [] for key in KEYS}
    for feature in domain.zones:
        entry, place = feature.entry, feature.place
        feature.require_companions(leakance="head", head="leakance", discharge="leakance")
        if not entry.keys() & KEYS:
            raise InputError(f"{place}: give its recharge, thickness or base, its mean, or a head and a leakance")
        cells = domain.cells(feature)
        for key in (key for key in KEYS if key in entry):
            own = cells
            for other in found[key]:
                shared = np.isin(own, other.cells)
                # Polygons that were drawn to meet may overlap by a sliver.
                if shared.sum() > (feature.shape is not None) * 0.05 * min(len(cells), len(other.cells)):
                    raise InputError(
                        f"{place}: it shares cells with the zone {other.name!r}, and both give a {key}. A value at "
                        "the top of the file holds wherever no zone gives one"
                    )
                own = own[~shared]
            found[key].append(Zone(feature.name, place, entry, own))
    for key, zones in found.items():
        if key in content and len(rest := remaining_cells(domain, zones)):
            zones.append(Zone(None, str(domain.inputs.path), {key: content[key], "sd": content["sd"]}, rest))
    return found


def remaining_cells(domain: Domain, zones: list[Zone]) -> Array:
    return np.setdiff1d(np.arange(len(domain.grid.cells)), np.concatenate([[], *(zone.cells for zone in zones)]))


def recharge_source(domain: Domain, zone: Zone) -> Source | None:
    """One that varies has its mean as the rate, so that an sd scales the whole pattern."""
    given, areas = zone.entry["recharge"], domain.grid.areas[zone.cells]
    name = "recharge" if zone.name is None else f"recharge on {zone.name}"
    if isinstance(given, int | float):
        return Source(name, zone.cells, areas, float(given)) if given or "recharge" in zone.entry["sd"] else None
    rates = _over(domain, zone, "recharge")
    mean, size = (float(np.average(each, weights=areas)) for each in (rates, np.abs(rates)))
    if not size:
        return Source(name, zone.cells, areas, 0.0)
    rate = mean if abs(mean) > 1e-6 * size else size
    return Source(name, zone.cells, areas * rates / rate, rate)


def leakage(domain: Domain, zone: Zone) -> LeakyZone:
    return LeakyZone(f"leakage in {zone.name}", zone.cells, _over(domain, zone, "head"), float(zone.entry["leakance"]))


def cell_values(domain: Domain, key: str, zones: list[Zone]) -> Array | None:
    if not zones:
        return None
    values = np.full(len(domain.grid.cells), np.nan)
    for zone in zones:
        values[zone.cells] = _over(domain, zone, key)
    if (missing := np.flatnonzero(np.isnan(values))).size:
        where = domain.frame.position(domain.grid.centroids[missing[0]])
        raise InputError(
            f"{domain.inputs.path}: {len(missing)} cells around {where} are in no zone with a {key}: give one for them "
            "at the top of the file"
        )
    return values


def _over(domain: Domain, zone: Zone, key: str) -> Array:
    return SpatialValue.read(domain, zone.entry[key], zone.place, key).over(zone.cells)
