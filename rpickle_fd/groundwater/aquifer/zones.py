"""The values that hold over areas: recharge, thickness, base, leakage and the prior mean, by zone."""

from dataclasses import dataclass

import numpy as np

from rpickle_fd import InputError
from rpickle_fd.groundwater.inputs.schema import SiteFile, ZoneSection
from rpickle_fd.groundwater.stresses import LeakyZone, Source
from .domain import Domain
from .spatial_values import SpatialValue

KEYS = ("recharge", "thickness", "base", "leakance", "mean")


@dataclass(frozen=True, eq=False)
class Zone:
    """The ``cells`` for which a value in ``entry`` holds. The rest of the aquifer is a zone with no ``name``."""

    name: str | None
    place: str
    entry: ZoneSection
    cells: np.ndarray


def zones_by_key(domain: Domain, site_file: SiteFile) -> dict[str, list[Zone]]:
    """Return for each key the zones that give it, and then the rest of the aquifer if the top of the file does."""
    found: dict[str, list[Zone]] = {key: [] for key in KEYS}
    for feature in domain.zones:
        entry, place, cells = feature.entry, feature.place, domain.cells(feature)
        for key in (key for key in KEYS if key in entry.given()):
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
        if key in site_file.given() and len(rest := remaining_cells(domain, zones)):
            entry = ZoneSection.model_construct(**{key: site_file.given()[key]})
            zones.append(Zone(None, str(domain.inputs.path), entry, rest))
    return found


def remaining_cells(domain: Domain, zones: list[Zone]) -> np.ndarray:
    """Return the cells that are in none of the ``zones``."""
    return np.setdiff1d(np.arange(len(domain.grid.cells)), np.concatenate([[], *(zone.cells for zone in zones)]))


def recharge_source(domain: Domain, zone: Zone) -> Source | None:
    """Return the recharge of a zone, or None if it is exactly zero.

    A recharge that varies has its mean as the rate, so that an sd scales the whole pattern.
    """
    given, areas = zone.entry.recharge, domain.grid.areas[zone.cells]
    assert given is not None
    name = "recharge" if zone.name is None else f"recharge on {zone.name}"
    if isinstance(given.mean, float):
        return Source(name, zone.cells, areas, given.mean) if given.mean or given.sd else None
    rates = SpatialValue.read(domain, given.mean, zone.place, "recharge").over(zone.cells)
    mean, size = (float(np.average(each, weights=areas)) for each in (rates, np.abs(rates)))
    if not size:
        return Source(name, zone.cells, areas, 0.0)
    rate = mean if abs(mean) > 1e-6 * size else size
    return Source(name, zone.cells, areas * rates / rate, rate)


def leaky_zone(domain: Domain, zone: Zone) -> LeakyZone:
    """Return the leakage of a zone that has a head and a leakance."""
    assert zone.entry.head and zone.entry.leakance
    heads = SpatialValue.read(domain, zone.entry.head.mean, zone.place, "head").over(zone.cells)
    return LeakyZone(f"leakage in {zone.name}", zone.cells, heads, zone.entry.leakance.mean)


def cell_values(domain: Domain, key: str, zones: list[Zone]) -> np.ndarray | None:
    """Return the thickness or base in each cell, or None if no zone gives it. The ``zones`` must cover all cells."""
    if not zones:
        return None
    values = np.full(len(domain.grid.cells), np.nan)
    for zone in zones:
        values[zone.cells] = SpatialValue.read(domain, getattr(zone.entry, key), zone.place, key).over(zone.cells)
    if (missing := np.flatnonzero(np.isnan(values))).size:
        where = domain.frame.position(domain.grid.centroids[missing[0]])
        raise InputError(
            f"{domain.inputs.path}: {len(missing)} cells around {where} are in no zone with a {key}: give one for them "
            "at the top of the file"
        )
    return values
