"""What was read of a site, in a few lines."""

import numpy as np

from ..groundwater.stresses import Source
from .conditions import described, span
from .site import Site


def summary(site: Site) -> list[str]:
    grid, wells = site.aquifer.grid, site.wells
    kind = "quadrilaterals, two-point fluxes" if grid.quadrilateral else "triangles, linear elements"
    lines = [f"Mesh: {len(grid.cells)} {kind}. {flow_kind(site)}"]
    lines.append("Boundaries: " + "; ".join(f"{each.name}: {described(each)}" for each in site.boundaries) + ".")
    recharge = [each for each in site.aquifer.stresses if isinstance(each, Source) and each.is_areal]
    if recharge:
        lines.append("Sources: " + "; ".join(f"{each.name}: {described(each)}" for each in recharge) + ".")
    if site.uncertain:
        values = [f"{each.name} {each.mean:.6g} ± {each.sd:.3g}" for each in site.uncertain]
        lines.append(f"Uncertain, and inverted too: {'; '.join(values)}.")
    if site.gauges:
        values = [f"{each.stress.name} {each.discharge:.6g} ± {each.sd:.3g}" for each in site.gauges]
        lines.append(f"Measured discharges out of the aquifer: {'; '.join(values)}.")
    counts = [
        f"{len(known)} with a {name}" + (f" ({span(known)})" if len(known) else "")
        for name in dict.fromkeys(("head", "transmissivity", site.field))
        for known in [getattr(wells, name)[~np.isnan(getattr(wells, name))]]
    ]
    if unmeasured := int(np.sum(np.isnan(wells.head) & np.isnan(site.logs.values))):
        counts.append(f"{unmeasured} only to be predicted")
    lines.append(f"Wells: {len(wells.names)}; {', '.join(counts)}; {len(site.pumping)} pumping.")
    if units := [unit for unit in (wells.units.length, wells.units.time) if unit]:
        lines.append(f"Units: {' and '.join(units)}, for the mesh, the site file and the results.")
    return lines + wells.remarks


def flow_kind(site: Site) -> str:
    thickness, base = site.aquifer.thickness, site.aquifer.base
    if base is None:
        return "The aquifer is confined" + (
            "." if thickness is None else f", with a thickness of {span(thickness, 4)}."
        )
    limit = "" if thickness is None else f", and confined where it fills its thickness of {span(thickness, 4)}"
    return f"The aquifer is unconfined above a base at {span(base, 4)}{limit}."
