"""The pumping wells of a site."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...groundwater.grid import Grid
from ...groundwater.stresses import Source
from ..codes import are_codes
from ..gis.features import POINTS, as_text
from ..gis.frame import Frame, chosen_system
from ..inputs import Inputs
from ..mesh.geometry import where_outside
from ..text import some
from .shapes import features_of


@dataclass(frozen=True, eq=False)
class Pump:
    """``point`` is in the coordinates of the mesh, and ``entry`` is the site file's. One with no name is numbered."""

    name: str
    is_named: bool
    point: Array
    rate: float
    radius: float | None
    entry: dict[str, Any]


def read_pumps(inputs: Inputs, frame: Frame, entries: list[dict[str, Any]]) -> list[Pump]:
    pumps: list[Pump] = []
    for number, entry in enumerate(entries, 1):
        place = f"{inputs.path}, [[pumping]] number {number}"
        if "file" in entry:
            pumps += _of_file(inputs, frame, entry, place, len(pumps))
            continue
        for key in ("rate", "radius"):
            if isinstance(entry.get(key), str):
                raise InputError(f"{place}: {key} must be a number, not {entry[key]!r}")
        point = frame.to_plane(np.array([[entry["x"], entry["y"]]], dtype=float), place, chosen_system(entry, place))[0]
        name = str(entry.get("name", len(pumps) + 1))
        pumps.append(Pump(name, "name" in entry, point, float(entry["rate"]), entry.get("radius"), entry))
    return pumps


def place_pumps(inputs: Inputs, frame: Frame, grid: Grid, pumps: list[Pump]) -> dict[Source, Pump]:
    """The source of each, but for those that are outside and may be left out."""
    points = np.reshape([pump.point for pump in pumps], (-1, 2))
    cells = grid.containing(points)
    outside = np.flatnonzero(cells < 0).tolist()
    if refused := [k for k in outside if not pumps[k].entry.get("leave_out")]:
        listing = "; ".join(f"pumping well {pumps[k].name}: {frame.position(points[k])} is outside" for k in refused)
        raise InputError(
            f"{inputs.path}, {listing} the mesh. {where_outside(grid, frame, points[refused])} To go on without them, "
            'write leave_out = ["outside"] under their [[pumping]]'
        )
    if outside:
        inputs.remarks.append(f"Pumping wells left out as outside: {some([pumps[k].name for k in outside], 20)}.")
    inside = np.flatnonzero(cells >= 0).tolist()
    _require_attributes(inputs, [pumps[k] for k in inside])
    return {
        Source(f"pumping well {pumps[k].name}", cells[k : k + 1], -np.ones(1), pumps[k].rate): pumps[k] for k in inside
    }


def _require_attributes(inputs: Inputs, pumps: list[Pump]) -> None:
    """A file of a whole region may lack them at the wells that are left out."""
    faults = defaultdict(list)

    def add(pump: Pump, key: str, fault: str) -> None:
        faults[f"'{pump.entry[key]}' in {pump.entry['file']} is {fault}"].append(pump.name)

    for pump in pumps:
        if np.isnan(pump.rate):
            add(pump, "rate", "not a number")
        elif isinstance(pump.entry["rate"], str) and are_codes(pump.rate):
            add(pump, "rate", "a code for 'not measured'")
        if pump.radius is not None and not pump.radius > 0:
            add(pump, "radius", "not a positive number")
    if faults:
        listing = "; ".join(f"{fault} at the pumping wells {some(names, 20)}" for fault, names in faults.items())
        raise InputError(f"{inputs.path}: {listing}")


def _of_file(inputs: Inputs, frame: Frame, entry: dict[str, Any], place: str, before: int) -> list[Pump]:
    """A name, and a rate or radius that is text, are attributes."""
    features = features_of(inputs, entry, (POINTS,), place)

    def numbers(key: str) -> list[Any]:
        given = entry.get(key)
        return features.numbers(given, place).tolist() if isinstance(given, str) else [given] * len(features)

    points = features.points(place)
    if np.isnan(points).any():
        raise InputError(
            f"{place}: features {some((np.flatnonzero(np.isnan(points[:, 0])) + 1).tolist())} have no point"
        )
    heading = entry.get("name") or next((name for name in features.attributes if name.lower() == "name"), None)
    names = [""] * len(features) if heading is None else list(map(as_text, features.attribute(heading, place)))
    rows = zip(names, frame.to_plane(points, place, features.crs), numbers("rate"), numbers("radius"), strict=True)
    return [
        Pump(name or str(number), bool(name), point, float(rate), radius, entry)
        for number, (name, point, rate, radius) in enumerate(rows, before + 1)
    ]
