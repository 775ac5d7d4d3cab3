"""A modeller's site: the site file, its mesh and its wells, checked against each other."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..data.datasets import Observations
from ..errors import InputError
from ..groundwater.darcy import Aquifer
from ..groundwater.stresses import Boundary, Source
from ..problem.settings import Settings
from .conditions import build_aquifer
from .mesh.gmsh import TaggedGrid, read_gmsh
from .placing import cells_of
from .sitefile import beside, read_site_file
from .uncertain import Gauge, Uncertain
from .units import LENGTHS, TIMES, Units, symbol
from .wells.records import some
from .wells.spread import untested_ground
from .wells.wells import Wells, read_wells


@dataclass(frozen=True, eq=False)
class Measured:
    """A value and its standard deviation for each well. The value is NaN where it was not measured."""

    values: Array
    errors: Array

    @property
    def rows(self) -> Array:
        return np.flatnonzero(~np.isnan(self.values))


@dataclass(frozen=True, eq=False)
class Site:
    """``logs`` are the natural logs of the ``field`` at the wells. ``notes`` are warnings about the input.

    ``outliers`` is whether a well that the others contradict may lose its weight.
    """

    path: Path
    aquifer: Aquifer
    wells: Wells
    logs: Measured
    pumping: list[dict[str, Any]]
    settings: Settings
    samples: int
    seed: int
    notes: list[str]
    uncertain: list[Uncertain]
    gauges: list[Gauge]
    outliers: bool = True

    @property
    def field(self) -> str:
        """What is inverted."""
        return _field(self.aquifer)

    @property
    def heads(self) -> Measured:
        return Measured(self.wells.head, self.wells.head_error)

    @property
    def boundaries(self) -> list[Boundary]:
        return [stress for stress in self.aquifer.stresses if not isinstance(stress, Source)]

    def observations(self) -> tuple[Observations, Observations]:
        """The ``logs`` and the heads."""
        points, labels = self.wells.points, self.wells.labels

        def observed(data: Measured) -> Observations:
            rows = data.rows
            names = [labels[k] for k in rows]
            return Observations(points[rows], data.values[rows], data.errors[rows], names=names, outliers=self.outliers)

        return observed(self.logs), observed(self.heads)


def read_site(path: Path) -> Site:
    content = read_site_file(path)
    try:
        settings = Settings().replace(**content["settings"])
    except (InputError, TypeError, ValueError) as error:
        raise InputError(f"{path}, [settings]: {error}") from None
    tagged = read_gmsh(beside(path, content["mesh"]))
    try:
        return _site(path, content, settings, tagged)
    except InputError as error:  # What is odd about the mesh may be the cause.
        raise InputError("\nwarning: ".join([str(error), *tagged.notes])) from None


def _site(path: Path, content: dict[str, Any], settings: Settings, tagged: TaggedGrid) -> Site:
    (aquifer, uncertain, gauges), options = build_aquifer(path, content, tagged), dict(content["wells"])
    units = Units(symbol(content["units"].get("length"), LENGTHS), symbol(content["units"].get("time"), TIMES))
    field = _field(aquifer)
    outliers = options.pop("outliers", True)
    wells = read_wells(
        beside(path, options.pop("file")), **options, units=units, with_conductivity=field == "conductivity"
    )
    cells = cells_of(aquifer.grid, wells.points, [wells.place(index) for index in range(len(wells.names))])
    logs = _logs(aquifer, wells, cells)
    if not logs.rows.size and None in (settings.mean, settings.variance):
        ignored = "".join(f"\nwarning: {note}" for note in wells.notes if "is ignored" in note)
        raise InputError(
            f"{wells.path}: no well has a {field}, so give the prior of its natural log in {path}: "
            f"mean and variance under [settings]{ignored}"
        )
    measured = wells.points[~np.isnan(logs.values) | ~np.isnan(wells.head)]
    notes = tagged.notes + wells.notes + untested_ground(aquifer.grid, measured)
    run = content.get("samples", 500), content.get("seed", 0)
    return Site(path, aquifer, wells, logs, content["pumping"], settings, *run, notes, uncertain, gauges, outliers)


def read_aquifer(path: Path) -> Aquifer:
    """The site without its wells, and with the mean of each uncertain value."""
    content = read_site_file(path)
    return build_aquifer(path, content, read_gmsh(beside(path, content["mesh"])))[0]


def _field(aquifer: Aquifer) -> str:
    return "transmissivity" if aquifer.thickness is aquifer.base is None else "conductivity"


def _logs(aquifer: Aquifer, wells: Wells, cells: Array) -> Measured:
    """Where conductivity is inverted, a transmissivity is divided by the saturated thickness at its well."""
    if _field(aquifer) == "transmissivity":
        return Measured(np.log(wells.transmissivity), wells.log_transmissivity_error)
    thickness = aquifer.saturated(cells, wells.head)
    given, tested = ~np.isnan(wells.conductivity), ~np.isnan(wells.transmissivity)
    if aquifer.base is not None:
        for k in np.flatnonzero(thickness <= 0).tolist():
            raise InputError(
                f"{wells.place(k)}: its head, {wells.head[k]:.6g}, is not above the aquifer's base, "
                f"{aquifer.base[cells[k]]:.6g}: both are elevations above one datum"
            )
        for k in np.flatnonzero(np.isnan(thickness) & tested & ~given).tolist():
            raise InputError(
                f"{wells.place(k)}: in an unconfined aquifer a transmissivity needs the well's head, which gives the "
                "saturated thickness: add it, or give the conductivity"
            )
    if (both := np.flatnonzero(given & tested)).size:
        names = some([wells.names[k] for k in both])
        wells.remarks.append(f"The transmissivity is not used where the conductivity is given too: {names}.")
    derived = tested & ~given
    return Measured(
        np.log(np.where(derived, wells.transmissivity / thickness, wells.conductivity)),
        np.where(derived, wells.log_transmissivity_error, wells.log_conductivity_error),
    )
