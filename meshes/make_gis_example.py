"""Writes the example aquifer again as a modeller would have it: GeoJSON in degrees, and depths to water.

    .venv/bin/python meshes/make_gis_example.py

The site is synthetic. Its coordinates are taken to be in UTM zone 32N, only so that they are somewhere on the globe.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import shapely

from rpickle_fd.groundwater.command.main import EXAMPLE, GIS_EXAMPLE
from rpickle_fd.groundwater.mesh.tracing import footprint
from rpickle_fd.groundwater.site.site import read_site

TO_DEGREES = pyproj.Transformer.from_crs("EPSG:32632", "EPSG:4326", always_xy=True)

SITE = """\
# A synthetic aquifer. Paths are relative to this file, and coordinates are those of the outline: degrees.
outline = "outline.geojson"
cell_size = 120                  # m
samples = 300
recharge = 5e-5                  # m/day, over the whole aquifer

[units]                          # of this file and the results; units in the table's headings are converted to them
length = "m"
time = "d"

[wells]
file = "wells.csv"
head_error = 0.02                # standard deviation, in m
log_transmissivity_error = 0.1   # standard deviation of the natural log: about 10%
leave_out = ["dry"]

[wells.columns]                  # headings that do not say what they are; a head is the ground less the depth
ground = "Top of casing (m)"
depth = "Depth to water (m)"
transmissivity = "T (m2/d)"

[[boundary]]
file = "lines.geojson"
tag = "river"                    # the lines that have this value in an attribute
head = {gauges}   # longitude, latitude, stage

[[boundary]]
file = "lines.geojson"
tag = "upland"
inflow = 0.8                     # m²/day, per unit length. The rest of the outline has no flow.

[[pumping]]
name = "town supply"
x = {pump[0]}
y = {pump[1]}
rate = 600                       # m³/day taken out
radius = 0.2                     # m
"""


def in_degrees(points: np.ndarray) -> np.ndarray:
    return np.round(np.column_stack(TO_DEGREES.transform(*points.T)), 6)


def geojson(shapes: dict[str, Any]) -> str:
    features = [
        {
            "type": "Feature",
            "properties": {"name": name},
            "geometry": shapely.transform(shape, in_degrees).__geo_interface__,
        }
        for name, shape in shapes.items()
    ]
    return json.dumps({"type": "FeatureCollection", "features": features}) + "\n"


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    site = read_site(EXAMPLE / "site.toml")
    grid, wells = site.aquifer.grid, site.wells
    lines = {
        each.name: shapely.line_merge(shapely.multilinestrings(grid.points[each.edges])) for each in site.boundaries
    }
    (folder / "outline.geojson").write_text(geojson({"aquifer": shapely.normalize(footprint(grid)).reverse()}))
    (folder / "lines.geojson").write_text(geojson({name: shapely.normalize(line) for name, line in lines.items()}))

    gauges = np.array(site.file.boundary[0].head.mean)
    text = SITE.format(
        gauges=np.c_[in_degrees(gauges[:, :2]), gauges[:, 2]].tolist(),
        pump=in_degrees(site.domain.pumps[0].point[None])[0],
    )
    (folder / "site.toml").write_text(text, encoding="utf-8")

    casings = np.round(np.random.default_rng(0).uniform(110, 118, len(wells.names)), 2)
    rows = ["Well,Longitude,Latitude,Top of casing (m),Depth to water (m),T (m2/d)"]
    for k, (longitude, latitude) in enumerate(in_degrees(wells.points)):
        depth = f"{casings[k] - wells.head[k]:.2f}".replace("nan", "Dry" * (k == 0))
        tested = f"{wells.transmissivity[k]:.1f}".replace("nan", "")
        rows.append(f"{wells.names[k]},{longitude:.6f},{latitude:.6f},{casings[k]:.2f},{depth},{tested}")
    (folder / "wells.csv").write_text("\n".join(rows) + "\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=GIS_EXAMPLE)
    main(parser.parse_args().out)
