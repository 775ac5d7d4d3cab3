"""Describes what was read of a site, in a few lines."""

import numpy as np

from rpickle_fd.groundwater.formatting import brief_list, count_text, range_text
from rpickle_fd.groundwater.stresses import Stress
from rpickle_fd.groundwater.wells.bounds import bounds_text
from .site import StudySite
from .zone_priors import ZonePrior


def summary(site: StudySite) -> list[str]:
    """Return the lines that the command prints about a site."""
    grid, wells, pumps = site.grid, site.wells, site.pumps
    kind = "quadrilaterals, two-point fluxes" if grid.quadrilateral else "triangles, linear elements"
    lines = [f"Mesh: {len(grid.cells)} {kind}. {aquifer_text(site)}"]
    listings = {
        "Boundaries": [f"{each.name}: {stress_text(each)}" for each in site.boundaries],
        "Sources": [f"{each.name}: {stress_text(each)}" for each in site.areal],
        "Uncertain, and inverted too": [f"{each.name} {each.mean:.6g} ± {each.sd:.3g}" for each in site.uncertain],
        "Measured discharges out of the aquifer": [
            f"{each.stress.name} {each.discharge:.6g} ± {each.sd:.3g}" for each in site.discharges
        ],
        f"Mean of ln {site.field}": [f"in {each.name} {zone_prior_text(each)}" for each in site.zone_priors],
    }
    lines += [f"{title}: {'; '.join(items)}." for title, items in listings.items() if items]
    if wells.names:
        lines.append(f"Wells: {well_counts_text(site)}.")
    lines += bound_lines(site)
    if pumps:
        total = sum(each.rate for each in pumps)
        amount = f"{'putting in' if total < 0 else 'taking out'} {abs(total):.6g}{wells.units.suffix(3, True)}"
        lines.append(f"Pumping: {count_text(len(pumps), 'well')}, {amount}.")
    if units := [unit for unit in (wells.units.length, wells.units.time) if unit]:
        lines.append(f"Units: {' and '.join(units)}, for the mesh, the site file and the results.")
    return lines + site.notices.remarks


def well_counts_text(site: StudySite) -> str:
    """Return how many wells have each kind of measurement, and the ranges of those."""
    wells, is_measured, counts = site.wells, site.is_measured, []
    for name in dict.fromkeys(("head", "transmissivity", site.field)):
        values = getattr(wells, name)
        known = ~np.isnan(values)
        readings = int(wells.readings.sum()) if name == "head" else int(known.sum())
        unit = wells.units.suffix(1 + (name == "transmissivity"), name != "head")
        details = [range_text(values[known]) + unit] if known.any() else []
        details += [f"{readings} readings"] * bool(readings > known.sum())
        counts.append(f"{known.sum()} with a {name}" + f" ({'; '.join(details)})" * bool(details))
        if bounded := wells.measurements(name).bounded.size:
            counts.append(f"{bounded} with only a bound on it")
    others = "" if is_measured.all() else f"; {np.sum(~is_measured)} only to be predicted"
    return f"{is_measured.sum()} measured: {', '.join(counts)}{others}"


def bound_lines(site: StudySite) -> list[str]:
    """Return a line for the bounds on the head and one for those on the field, as they are used, if there are any."""
    lines = []
    for name, data, limits in (
        (f"head{site.wells.units.label(1)}", site.heads, site.heads.bounds),
        (site.field + site.field_unit, site.logs, np.exp(site.logs.bounds)),
    ):
        if listing := brief_list((f"{site.wells.names[k]} {bounds_text(limits[k])}" for k in data.bounded), 20):
            lines.append(f"Bounds on the {name}: {listing}.")
    return lines


def zone_prior_text(zone: ZonePrior) -> str:
    """Return the prior mean of a zone, and where it comes from."""
    if not zone.given:
        return f"{zone.mean:.4g}, from {count_text(zone.tests, 'measurement')}"
    return f"{zone.mean:.4g} ± {zone.sd:.3g}, a guess" if zone.sd else f"{zone.mean:.4g}, taken as exact"


def stress_text(stress: Stress) -> str:
    """Return the values that the site file gives for a stress, such as "head 100 to 102, conductance 0.5"."""
    keys = ("rate", "inflow", "head", "leakance", "conductance", "bottom")
    values = {key: getattr(stress, key, None) for key in keys}
    return ", ".join(f"{key} {range_text(np.asarray(value))}" for key, value in values.items() if value is not None)


def aquifer_text(site: StudySite) -> str:
    """Return a sentence on whether the aquifer is confined."""
    thickness, base = site.aquifer.thickness, site.aquifer.base
    if base is None:
        detail = "" if thickness is None else f", with a thickness of {range_text(thickness, 4)}"
        return f"The aquifer is confined{detail}."
    limit = "" if thickness is None else f", and confined where it fills its thickness of {range_text(thickness, 4)}"
    return f"The aquifer is unconfined above a base at {range_text(base, 4)}{limit}."
