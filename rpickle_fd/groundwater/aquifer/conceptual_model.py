"""The aquifer that a site file describes, checked for whether it has a steady flow at all.

What the site file gives as ``{ mean, sd }`` is a value that is inverted with the field, or a measured discharge.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rpickle_fd import InputError, Normal
from rpickle_fd.groundwater.flow import Aquifer
from rpickle_fd.groundwater.formatting import range_text
from rpickle_fd.groundwater.grid import Grid
from rpickle_fd.groundwater.inputs.files import InputFiles
from rpickle_fd.groundwater.inputs.schema import MaybeUncertain, SiteFile, TomlTable
from rpickle_fd.groundwater.inputs.units import SiteUnits
from rpickle_fd.groundwater.stresses import LOG_NORMAL_KEYS, HeadCondition, LeakyZone, Source, Stress, specified_heads
from rpickle_fd.groundwater.wells.rates import PumpingWell
from .boundaries import build_boundaries
from .domain import Domain, read_domain
from .pumping import place_pumps
from .spatial_values import SpatialValue
from .zones import Zone, cell_values, leaky_zone, recharge_source, zones_by_key


@dataclass(frozen=True, eq=False)
class UncertainValue:
    """The value ``key`` of a ``stress``, which is inverted with the field. The stress holds its mean.

    A head that slopes is uncertain by one common shift.
    """

    stress: Stress
    key: str
    sd: float

    @property
    def name(self) -> str:
        """The name of the value in messages and tables."""
        is_recharge = isinstance(self.stress, Source) and self.stress.is_areal
        return self.stress.name if is_recharge else f"{self.key} of {self.stress.name}"

    @property
    def mean(self) -> float:
        """The mean that the site file gives, averaged over the stress if it varies."""
        return float(np.mean(getattr(self.stress, self.key)))

    @property
    def prior(self) -> Normal:
        """The prior of the scalar unknown. A positive value is log-normal, with the mean and sd that were given."""
        if self.key not in LOG_NORMAL_KEYS:
            return Normal(self.mean, self.sd)
        variance = float(np.log1p((self.sd / self.mean) ** 2))
        return Normal(float(np.log(self.mean)) - variance / 2, variance**0.5)

    def suffix(self, units: SiteUnits) -> str:
        """Return the unit of the value, to follow a number, if the site's ``units`` are known."""
        if self.key == "leakance":
            return f" /{units.time}" * bool(units.time)
        is_pumping = isinstance(self.stress, Source) and not self.stress.is_areal
        return units.suffix(3 if is_pumping else 1 + (self.key == "inflow"), self.key != "head")

    def from_scalar(self, scalar: Any) -> Any:
        """Return the value for its scalar unknown, which holds the log of a positive value."""
        return np.exp(scalar) if self.key in LOG_NORMAL_KEYS else scalar


@dataclass(frozen=True, eq=False)
class MeasuredDischarge:
    """The measured net outflow of the aquifer through a boundary or a leaky zone."""

    stress: Stress
    discharge: float
    sd: float


@dataclass(frozen=True, eq=False)
class ConceptualModel:
    """The aquifer as the site file describes it, without its observation wells.

    Attributes:
        aquifer: the grid and the stresses, with each ``uncertain`` value at its mean.
        pumps: the pumping well behind each source that is one.
        zones: the cells of each zone, by its name.
        prior_zones: the zones that have their own prior mean.
        land_surface: the elevation of the land in each cell, if it is given.
    """

    domain: Domain
    aquifer: Aquifer
    uncertain: list[UncertainValue]
    discharges: list[MeasuredDischarge]
    pumps: dict[Source, PumpingWell]
    zones: dict[str, np.ndarray]
    prior_zones: list[Zone]
    land_surface: np.ndarray | None

    @property
    def path(self) -> Path:
        """The path of the site file."""
        return self.domain.inputs.path

    @property
    def grid(self) -> Grid:
        return self.domain.grid

    @property
    def field(self) -> str:
        """The quantity whose log is inverted: "transmissivity" or "conductivity"."""
        return "transmissivity" if self.aquifer.thickness is self.aquifer.base is None else "conductivity"


def build_conceptual_model(inputs: InputFiles, site_file: SiteFile) -> ConceptualModel:
    """Build the aquifer that the site file describes, and refuse one in which no steady flow is determined."""
    domain = read_domain(inputs, site_file)
    entries: dict[Stress, TomlTable] = dict(zip(build_boundaries(domain), site_file.boundary, strict=True))
    zones = zones_by_key(domain, site_file)
    entries |= {leaky_zone(domain, zone): zone.entry for zone in zones["leakance"]}
    head_conditions = [each for each in entries if isinstance(each, HeadCondition)]
    _require_heads_everywhere(domain, head_conditions)
    entries |= {source: zone.entry for zone in zones["recharge"] if (source := recharge_source(domain, zone))}
    pumps = place_pumps(inputs, domain.frame, domain.grid, domain.pumps)
    entries |= {source: pump.entry for source, pump in pumps.items()}
    uncertain, discharges = [], []
    for stress, entry in entries.items():
        for key, value in entry.given().items():
            name = "rate" if key == "recharge" else key  # A zone's entry may give both a recharge and a leakage.
            if isinstance(value, MaybeUncertain) and value.sd and hasattr(stress, name):
                uncertain.append(UncertainValue(stress, name, value.sd))
            elif key == "discharge" and not isinstance(stress, Source):
                discharges.append(MeasuredDischarge(stress, value.mean, value.sd))
    rates = [getattr(stress, key, 0) for stress in entries for key in ("inflow", "rate")]
    if not (np.ptp(specified_heads(head_conditions)) or any(map(np.any, rates))):
        advice = ". Give an uncertain value the mean that you expect" * bool(uncertain)
        raise InputError(f"{inputs.path}: no water flows: there is one head and no inflow, recharge or pumping{advice}")
    thickness, base = (cell_values(domain, key, zones[key]) for key in ("thickness", "base"))
    if thickness is not None and thickness.min() <= 0:
        where = domain.frame.position(domain.grid.centroids[thickness.argmin()])
        raise InputError(f"{inputs.path}: the thickness is {thickness.min():.4g} at {where}, but must be positive")
    if base is not None:
        _require_wet(domain, base, head_conditions)
    aquifer = Aquifer(domain.grid, tuple(entries), thickness, base)
    named = {zone.name: zone.cells for own in zones.values() for zone in own if zone.name is not None}
    surface = None
    if site_file.land_surface is not None:
        given = SpatialValue.read(domain, site_file.land_surface, str(inputs.path), "land_surface")
        surface = given.over(np.arange(len(domain.grid.cells)))
    return ConceptualModel(domain, aquifer, uncertain, discharges, pumps, named, zones["mean"], surface)


def _require_heads_everywhere(domain: Domain, head_conditions: list[HeadCondition]) -> None:
    """Refuse an aquifer with a part that no head condition touches, since its heads are undetermined."""
    path, grid = domain.inputs.path, domain.grid
    if not head_conditions:
        raise InputError(f"{path}: with no head boundary, heads are undetermined: add a [[boundary]] with a head")
    beside = [each.cells if isinstance(each, LeakyZone) else grid.cells_beside(each.edges) for each in head_conditions]
    touched = np.concatenate(beside)
    if (loose := np.flatnonzero(~np.isin(grid.pieces, grid.pieces[touched]))).size:
        remedy = "the mesh's surfaces, so that they share their curves" if domain.outline is None else "the polygons"
        raise InputError(
            f"{path}: {len(loose)} cells around {domain.frame.position(grid.centroids[loose[0]])} are cut off from "
            f"every head boundary: join {remedy}, or give that part a head"
        )


def _require_wet(domain: Domain, base: np.ndarray, head_conditions: list[HeadCondition]) -> None:
    """Refuse a boundary whose head is below the aquifer's base all along it."""
    for each in (each for each in head_conditions if not isinstance(each, LeakyZone)):
        below = base[domain.grid.cells_beside(each.edges)]
        if (each.head.max(axis=1) < below).all():
            raise InputError(
                f"{domain.inputs.path}: the head of the boundary '{each.name}', {range_text(each.head)}, is below the "
                f"aquifer's base, {range_text(below)}: both are elevations above one datum"
            )
