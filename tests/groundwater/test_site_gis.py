"""Sites from the files of a GIS: the same answers as from a mesh, in any format and coordinate system."""

import json
import re
import shutil

import numpy as np
import pyogrio
import pyproj
import pytest
import rasterio
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from mapped_sites import ENDS, MEANDER, OUTLINE, TRUE, moved, site_of
from problems import run, slow
from sites import columns, command, edit, forward, read_aquifer, stored, write_features, write_mesh

import rpickle_fd as rp
from rpickle_fd.groundwater.command.main import EXAMPLE, GIS_EXAMPLE
from rpickle_fd.groundwater.grid import Grid
from rpickle_fd.groundwater.inputs.notices import Notices
from rpickle_fd.groundwater.mesh.outline import clean_outline, mesh_outline
from rpickle_fd.groundwater.mesh.tracing import footprint, pieces_within, trace_edges
from rpickle_fd.groundwater.site.site import read_site


def write_raster(path, function, crs, pixel=50.0, hole=None):
    """``function`` of the true coordinates, over the outline and a margin, in pixels of about this size."""
    west, south, east, north = moved(OUTLINE.buffer(200), crs).bounds
    shape = round(1400 / pixel), round(2400 / pixel)
    transform = rasterio.transform.from_bounds(west, south, east, north, *shape[::-1])
    middles = transform * tuple(np.indices(shape)[::-1] + 0.5)
    x, y = pyproj.Transformer.from_crs(crs, TRUE, always_xy=True).transform(*middles)
    values = np.where(hole(x, y), -9999.0, function(x, y)) if hole else function(x, y)
    with rasterio.open(path, "w", "GTiff", *shape[::-1], 1, crs, transform, "float64", -9999) as raster:
        raster.write(values, 1)


def true_points(site, points):
    frame = site.domain.frame
    return np.array(pyproj.Transformer.from_crs(frame.crs, TRUE, always_xy=True).transform(*frame.from_plane(points).T))


@pytest.mark.parametrize(
    "name, crs",
    [
        ("outline.geojson", "EPSG:4326"),
        ("outline.shp", "EPSG:32614"),
        ("outline.gpkg", "EPSG:3857"),
        ("outline.shp", "EPSG:6880"),
        ("outline.gpkg", "+proj=tmerc +lon_0=-99 +axis=wsu +datum=WGS84"),
    ],
    ids=["degrees", "UTM", "Web Mercator", "survey feet", "upside down"],
)
def test_every_system_gives_the_true_flow_and_gets_its_results_back(tmp_path, capsys, name, crs):
    """Recharge on a strip between two heads. The wells are in yet another system."""
    path = site_of(tmp_path, f'{ENDS}[wells]\nfile = "wells.gpkg"', "recharge = 1e-3", name, crs)
    x, places = np.array([300, 1100.0]), shapely.points([[300, 700], [1100, 200]])
    write_features(tmp_path / "wells.gpkg", moved(places, "EPSG:5070"), "EPSG:5070", name=["A", "B"])
    wells, budget = forward(capsys, path, 200)
    assert np.allclose(wells["head_predicted"], 110 - x / 200 + 1e-3 * x * (2000 - x) / 400, atol=0.01)
    assert budget["inflow"] == pytest.approx([0, -2000, 2000], abs=4)
    expected = shapely.get_coordinates(moved(places, crs))
    assert np.allclose(np.c_[wells["x"], wells["y"]], expected, rtol=1e-7)
    meta, _, cells, _ = pyogrio.raw.read(tmp_path / "forward" / "results.gpkg", layer="cells")
    covered, outline = shapely.union_all(shapely.from_wkb(cells)), moved(OUTLINE, crs)
    assert pyproj.CRS(meta["crs"]).equals(crs) and covered.symmetric_difference(outline).area < 1e-3 * outline.area


@pytest.mark.parametrize("run_it", [False, slow(True)])
def test_the_example_is_the_same_site_as_a_mesh_and_in_degrees(tmp_path, capsys, run_it):
    shutil.copytree(EXAMPLE, tmp_path / "mesh")
    shutil.copytree(GIS_EXAMPLE, tmp_path / "gis")
    if run_it:
        for name in ("mesh", "gis"):
            assert (
                "passed" in command(capsys, "run", tmp_path / name / "site.toml", "--out", tmp_path / name / "o").text
            )
        mesh, gis = (columns(tmp_path / name / "o" / "wells.csv") for name in ("mesh", "gis"))
        assert np.abs(mesh["head_predicted"] - gis["head_predicted"])[4:].max() < 0.05
        meta, _, _, values = pyogrio.raw.read(tmp_path / "gis" / "o" / "results.gpkg", layer="wells")
        assert np.allclose(values[list(meta["fields"]).index("head_predicted")], gis["head_predicted"])
    mesh, gis = (read_site(tmp_path / name / "site.toml") for name in ("mesh", "gis"))
    assert np.allclose(mesh.wells.points, gis.wells.points, rtol=0, atol=0.1)
    assert np.allclose(mesh.wells.head, gis.wells.head, equal_nan=True)
    assert gis.aquifer.grid.areas.sum() == pytest.approx(mesh.aquifer.grid.areas.sum(), rel=5e-3)


def split_mesh(path, aquifer, parts):
    """Writes the aquifer's mesh with each side in so many ``parts``."""
    grid, lattice = aquifer.grid, [(i, j) for i in range(parts) for j in range(parts - i)]
    pieces = [[(i, j), (i + 1, j), (i, j + 1)] for i, j in lattice]
    pieces += [[(i + 1, j), (i + 1, j + 1), (i, j + 1)] for i, j in lattice if i + j < parts - 1]
    corners, shares = grid.points[grid.cells], np.array(pieces) / parts
    nodes = corners[:, None, :1] + shares @ (corners[:, 1:] - corners[:, :1])[:, None]
    points, cells = np.unique(nodes.reshape(-1, 2).round(4), axis=0, return_inverse=True)
    edges = Grid(points, cells.reshape(-1, 3)).edges[0]
    middles = shapely.points(points[edges].mean(axis=1))
    lines = {each.name: shapely.multilinestrings(grid.points[each.edges]) for each in aquifer.stresses}
    on_lines = {name: edges[shapely.dwithin(middles, line, 0.01)] for name, line in lines.items()}
    write_mesh(path, points, cells.reshape(-1, 3), on_lines)


@pytest.mark.slow
def test_a_gmsh_mesh_and_files_in_degrees_agree_within_the_error_of_the_mesh(tmp_path, capsys):
    """With a river inside, recharge, a pumping well, and a field that varies. Run with -s, it prints its figures.

    A well pumps from its whole cell, so this one is in the middle of one. Areas in UTM are 0.08% too small here.
    """
    path = stored("river_inside", tmp_path / "mesh")
    aquifer, wells, degrees = read_aquifer(path), read_site(path).wells, "EPSG:4326"
    positions = [f"{name},{x},{y}" for name, (x, y) in zip(wells.names, wells.points, strict=True)]
    path.with_name("wells.csv").write_text("\n".join(["name,x,y", *positions]))
    x, y = aquifer.grid.centroids[aquifer.grid.nearest_cells([1500, 320])]
    edit(path, "head = 104", f"head = 104\nconductance = 2\n[[pumping]]\nx = {x}\ny = {y}\nrate = 200")
    edit(path, "samples", f'crs = "{TRUE}"\nrecharge = 5e-4\nsamples')
    write_raster(tmp_path / "T.tif", lambda x, y: 200 * np.exp(np.sin(x / 350) * np.cos(y / 300)), degrees, 10)
    lines = [shapely.multilinestrings(aquifer.grid.points[each.edges]) for each in aquifer.stresses]
    write_features(tmp_path / "lines.shp", moved(lines, degrees), degrees, name=["west", "east", "river"])
    write_features(tmp_path / "pumps.geojson", [moved(shapely.Point(x, y), degrees)], degrees, Q=[200])
    write_features(tmp_path / "wells.shp", moved(shapely.points(wells.points), degrees), degrees, id=wells.names)
    text = f'{ENDS}[[boundary]]\ntag = "river"\nhead = 104\nconductance = 2\n'.replace("tag", 'file = "lines.shp"\ntag')
    text += '[[pumping]]\nfile = "pumps.geojson"\nrate = "Q"\n[wells]\nfile = "wells.shp"'
    results = []
    for parts in (1, 5):
        split_mesh(path.with_name("mesh.msh"), aquifer, parts)
        gis = site_of(tmp_path, text, "recharge = 5e-4", crs=degrees)
        edit(gis, "cell_size = 100", f"cell_size = {np.median(aquifer.grid.sizes) / parts}")
        results += [forward(capsys, each, tmp_path / "T.tif") for each in (path, gis)]
    for table, name in enumerate(["head_predicted", "inflow"]):
        mesh, gis, fine_mesh, fine_gis = (each[table][name] for each in results)
        coarse, fine, *errors = np.abs([mesh - gis, fine_mesh - fine_gis, mesh - fine_mesh, gis - fine_gis]).max(axis=1)
        print(f"{name}: {coarse:.2g} apart, errors {errors[0]:.2g} and {errors[1]:.2g}; {fine:.2g} apart if finer")
        assert coarse < sum(errors) and fine < coarse / 3 + 8e-4 * np.ptp(fine_mesh)


@pytest.mark.slow
def test_the_example_is_what_its_generator_writes(tmp_path):
    run("meshes/make_gis_example.py", "--out", tmp_path)
    assert all(path.read_bytes() == (tmp_path / path.name).read_bytes() for path in GIS_EXAMPLE.iterdir())


@pytest.mark.parametrize("code", [9999, -8888, -999.9, -32767, 3e38])
def test_a_code_that_a_raster_does_not_declare_is_no_value(tmp_path, code):
    values = np.full((20, 40), 20, dtype="float32")
    values[:, 20] = code
    transform = rasterio.transform.from_origin(0, 1000, 50, 50)
    with rasterio.open(tmp_path / "b.tif", "w", "GTiff", 40, 20, 1, None, transform, "float32") as raster:
        raster.write(values, 1)
    assert np.allclose(read_aquifer(site_of(tmp_path, ENDS, 'thickness = "b.tif"')).thickness, 20)


def test_a_crack_in_a_lake_is_no_shore(tmp_path, capsys):
    write_features(tmp_path / "lake.shp", [shapely.box(600, 200, 1000, 800), shapely.box(1000.01, 200, 1400, 800)])
    path = site_of(tmp_path, f'{ENDS}[[boundary]]\nfile = "lake.shp"\ninflow = 1')
    assert forward(capsys, path, 100)[1]["inflow"][2] == pytest.approx(2800)


def test_a_well_on_the_edge_of_an_outline_whose_rings_touch(tmp_path):
    path = site_of(tmp_path, f"{ENDS}[[pumping]]\nx = 1500\ny = 0\nrate = 1")
    holes = shapely.box(400, 200, 600, 400) | shapely.box(600, 400, 800, 600)
    write_features(tmp_path / "outline.geojson", [OUTLINE - holes])
    site = read_site(path, to_invert=False)
    (pump,) = site.pumps.values()
    assert pump.point == pytest.approx([1500, 1], abs=0.2) and "moved in by 1." in site.notices.remarks[1]


@pytest.mark.parametrize("seed", range(4))
def test_a_polygonized_raster_is_meshed(tmp_path, seed):
    """Its rings touch at corners, on which Gmsh can hang."""
    x, y = 100 * np.argwhere(np.random.default_rng(seed).random((12, 12)) < 0.8).T
    outline = clean_outline(shapely.union_all(shapely.box(x, y, x + 100, y + 100)), 60, Notices())
    assert mesh_outline(outline, [], np.empty((0, 2)), 60, "").areas.sum() == pytest.approx(1e4 * len(x), rel=0.02)


def test_the_coast_of_an_island_with_a_rock_a_speck_and_a_crack(tmp_path, capsys):
    """The rest of the coast has an inflow, and the rock none."""
    text = '[[boundary]]\ntag = "south"\nhead = 0\n[[boundary]]\ntag = "outline"\ninflow = 0.1'
    path = site_of(tmp_path, text)
    parts = [shapely.box(0, 0, 500, 1000), shapely.box(500.5, 0, 2000, 1000) - shapely.Point(1200, 500).buffer(150)]
    write_features(tmp_path / "outline.geojson", [*parts, shapely.box(2100, 0, 2105, 5)])
    assert forward(capsys, path, 100)[1]["inflow"] == pytest.approx([-400, 400])


def test_a_lake_a_line_with_its_own_stage_and_a_coast_that_drifts_off(tmp_path):
    write_features(tmp_path / "lake.shp", [shapely.Point(1000, 500).buffer(200)])
    (tmp_path / "in").mkdir()
    write_features(tmp_path / "in" / "coast.shp", [shapely.LineString([(-30, 0), (-90, 1000)])], stage=[7.0])
    shutil.make_archive(tmp_path / "coast", "zip", tmp_path, "in")
    (tmp_path / "base.asc").write_text(
        "ncols 4\nnrows 1\nxllcorner -1000\nyllcorner 0\ncellsize 1000\n-9999 -10 -10 -9999\n"
    )
    text = '[[boundary]]\nfile = "lake.shp"\nhead = 9\n[[boundary]]\nfile = "coast.zip"\nhead = "coast.zip"'
    site = read_site(site_of(tmp_path, text, 'base = "base.asc"'), to_invert=False)
    lake, coast = site.aquifer.stresses
    assert np.allclose(np.linalg.norm(site.aquifer.grid.points[lake.edges] - (1000, 500), axis=2), 200, atol=10)
    assert (
        (coast.head == 7).all()
        and np.allclose(site.aquifer.base, -10)
        and "runs beside the aquifer" in site.notices.warnings[0]
    )


def test_a_list_among_the_properties(tmp_path):
    line = {
        "type": "Feature",
        "properties": {"tags": ["a", "b"], "name": "river"},
        "geometry": MEANDER.__geo_interface__,
    }
    (tmp_path / "lines.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": [line]}))
    text = '[[boundary]]\nfile = "lines.geojson"\ntag = "river"\nhead = 1'
    assert read_aquifer(site_of(tmp_path, text, "recharge = 1")).stresses[0].name == "river"


@pytest.mark.parametrize("on_a_mesh", [False, True])
def test_a_line_keeps_its_length_whatever_the_cells(tmp_path, capsys, on_a_mesh):
    x = np.linspace(300, 1700, 2000)
    wiggly = shapely.LineString(np.c_[x, 200 + 0.3 * x + 8 * np.sin(x / 5)])
    text = '[[boundary]]\nfile = "ditch.shp"\ninflow = 0.1\n'
    path = stored("plain", tmp_path) if on_a_mesh else site_of(tmp_path, ENDS)
    path.write_text(path.read_text() + text)
    write_features(tmp_path / "ditch.shp", [wiggly])
    budget = forward(capsys, path, 200)[1]
    assert budget["inflow"][2] == pytest.approx(0.1 * wiggly.length) and abs(budget["inflow"].sum()) < 1e-6


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_any_tangle_of_lines_is_meshed_and_followed(seed):
    rng = np.random.default_rng(seed)
    angles, radii = np.linspace(0, 2 * np.pi, 200, endpoint=False), 1000 + np.cumsum(rng.normal(0, 15, 200))
    outline = shapely.Polygon(np.c_[radii * np.cos(angles), radii * np.sin(angles)]) - shapely.Point(0, 300).buffer(90)
    lines = [shapely.LineString(np.cumsum(rng.normal(0, step, (40, 2)), axis=0)) for step in (15, 80, 300)]
    lines += [shapely.transform(lines[1], lambda points: points + rng.normal(0, 1, points.shape)), outline.exterior]
    grid = mesh_outline(outline, lines, rng.normal(0, 100, (2, 2)), 100, "")
    covered = footprint(grid)
    assert covered.hausdorff_distance(outline) < 15 and covered.area == pytest.approx(grid.areas.sum())
    assert grid.areas.min() > 1e-3 * np.median(grid.areas) and len(grid.cells) < 3 * outline.area / 4330
    for line in lines:
        if not (pieces := pieces_within(line, covered, 100)):  # The line lies wholly outside.
            continue
        edges = shapely.multilinestrings(grid.points[trace_edges(grid, pieces)])
        assert shapely.distance(shapely.points(shapely.get_coordinates(edges)), line).max() < 120
        assert shapely.distance(shapely.points(np.vstack(pieces)), edges).max() < 200


def test_rasters_and_points_in_other_systems_and_units(tmp_path):
    write_raster(tmp_path / "base.tif", lambda x, y: (80 - x / 500 + y / 1000) / 0.3048, "EPSG:4326", 200)
    write_raster(tmp_path / "rain.tif", lambda x, y: 200 + 150 * np.sin(x * y), "EPSG:5070", 4, lambda x, y: x < -5)
    corners = np.array([[0, 0], [2000, 0], [0, 1000], [900, 600]])
    write_features(
        tmp_path / "b.shp", moved(shapely.points(corners), "EPSG:3857"), "EPSG:3857", thickness=40 + corners[:, 0] / 100
    )
    top = 'base = { file = "base.tif", unit = "ft" }\nrecharge = { file = "rain.tif", unit = "mm/yr" }\n'
    top += 'thickness = "b.shp"'
    site = read_site(site_of(tmp_path, ENDS, top, "outline.shp", "EPSG:32614"), to_invert=False)
    x, y = true_points(site, site.aquifer.grid.centroids)
    assert np.allclose(site.aquifer.base, 80 - x / 500 + y / 1000, atol=1e-3)
    assert np.allclose(site.aquifer.thickness, 40 + x / 100, atol=1e-3)
    rain = site.aquifer.stresses[2]
    assert rain.rate * rain.weights.sum() == pytest.approx(0.2 / 365.25 * 2e6, rel=0.02)
    assert {path.name for path in site.domain.inputs.checksums} >= {"rain.tif", "outline.prj", "b.dbf", "site.toml"}


def test_one_geopackage_has_the_whole_site(tmp_path):
    book, clay = tmp_path / "site.gpkg", shapely.Polygon([(800, -50), (1200, -50), (1000, 700)])
    text = '[[boundary]]\ntag = "Platte"\nhead = 100\n[[zone]]\ntag = "clay"\nrecharge = 1e-3\n'
    path = site_of(
        tmp_path, text + '[[pumping]]\nfile = "site.gpkg"\nrate = "Q"\nradius = 0.2\nleave_out = ["outside"]'
    )
    edit(path, '"outline.geojson"', '{ file = "site.gpkg", layer = "extent" }')
    write_features(book, [shapely.box(0, 0, 900, 1000), shapely.box(900 + 1e-6, 0, 2000, 1000)], layer="extent")
    write_features(book, [MEANDER, MEANDER.offset_curve(90)], layer="streams", GNIS_NAME=["platte", "Loup"])
    write_features(book, [clay, OUTLINE - clay], layer="geology", unit=["clay", "sand"])
    write_features(book, shapely.points([(100, 900), (-5, 0)]), layer="pumps", Name=["P1", "P2"], Q=[30, 40])
    aquifer = read_aquifer(path)
    river, recharge, pump = aquifer.stresses
    assert not aquifer.grid.pieces.any() and (pump.name, pump.rate) == ("pumping well P1", 30)
    assert aquifer.grid.lengths(river.edges).sum() == pytest.approx((MEANDER & OUTLINE).length, rel=0.02)
    assert recharge.weights.sum() == pytest.approx((clay & OUTLINE).area, rel=0.03)


def test_only_the_pumping_wells_in_the_aquifer_need_their_numbers(tmp_path):
    path = site_of(tmp_path, f'{ENDS}[[pumping]]\nfile = "p.gpkg"\nrate = "Q"\nradius = "R"\nleave_out = ["outside"]')
    places = shapely.points([(-500, 0), (-600, 0), (100, 900)])
    write_features(tmp_path / "p.gpkg", places, name=["A", "B", "C"], Q=[np.nan, 5, 30], R=[np.nan, 0, 0.2])
    (pump,) = read_site(path, to_invert=False).pumps.values()
    assert (pump.name, pump.rate, pump.radius) == ("C", 30, 0.2)

    write_features(tmp_path / "outline.geojson", [shapely.box(-1000, -100, 2000, 1000)])
    with pytest.raises(rp.InputError, match=r"(?s)p.gpkg, row 1, well A: radius is missing.*well B: .* positive"):
        read_aquifer(path)


def test_a_well_that_the_cells_cut_off_is_still_in_the_aquifer(tmp_path):
    path = site_of(tmp_path, f'{ENDS}[wells]\nfile = "wells.csv"')
    write_features(tmp_path / "outline.geojson", [OUTLINE | shapely.Point(1000, 0).buffer(8)])
    (tmp_path / "wells.csv").write_text("name,x,y,head,transmissivity\nA,1000,-5,105,100\n")
    site = read_site(path)
    assert site.wells.cells[0] >= 0 and site.wells.surveyed.tolist() == [[1000, -5]]


@pytest.mark.parametrize(
    "top, text, message",
    [
        (
            "",
            '[[boundary]]\ntag = "river"\nhead = 1',
            "no such line. Name the file that has it, or use one of the tags",
        ),
        ("", '[[boundary]]\nfile = "lines.shp"\ntag = "rivr"\nhead = 1', "no such feature; it has river, far"),
        ("", '[[boundary]]\nfile = "lines.shp"\ntag = 1\nhead = 1', "a value of 'a' in lines and of 'b' in lines"),
        ("", '[[boundary]]\nfile = "lines.shp"\ntag = "far"\nhead = 1', r"lies around \(9000, 50\), outside"),
        ("", '[[zone]]\nfile = "lines.shp"\nrecharge = 1', "has no polygons"),
        ("", '[[boundary]]\nfile = "utm.shp"\nhead = 1', 'as in crs = "EPSG:32614"'),
        ("", '[[boundary]]\nfile = "broken.gpkg"\nhead = 1', "cannot be read"),
        ("", ENDS + "[[zone]]\npolygon = [[0, 0], [9, 0], [9, 9]]\nrecharge = 1", "make the cells smaller"),
        ("", ENDS + '[[zone]]\ntag = "aquifer"\nhead = 1', "a head needs a leakance"),
        ('crs = "EPSG:4326"', ENDS, "is not a longitude and a latitude"),
        ('crs = "UTM"', ENDS, "not a known coordinate system"),
        ('base = "half.asc"', ENDS, r"has no value at \d+ of \d+ places"),
        ("base = [[0, 0, 1], [9, 0, 1], [0, 9, -999]]", ENDS, "looks like a code"),
        ('base = "numbered.shp"', ENDS, "say which attribute is meant.*it has BH_NO"),
        ('base = "bores.shp"', ENDS, "base: say which attribute is meant"),
        ('thickness = "bores.shp"', ENDS, "thickness: say which attribute is meant"),
        ("", '[[boundary]]\ntag = "west"\nhead = 9\nconductance = 1\nbottom = "bores.shp"', "bottom: say which"),
        (
            "",
            ENDS + '[[pumping]]\nfile = "bores.shp"\nrate = "Q"',
            "bores.shp, row 2, .* rate is -9999, which looks like a code",
        ),
        ("", '[[boundary]]\ntag = "west"\nhead = [[0, 0, 1], [500, 500, 2]]', "up to 500 from its line"),
        ('base = "broken.tif"', ENDS, "cannot be read as a raster"),
        ('recharge = { file = "half.asc", unit = "mm" }', ENDS, "not a known unit of recharge"),
        ('mesh = "a.msh"', ENDS, "but not both"),
    ],
)
def test_faults_are_named(tmp_path, top, text, message):
    lines = [MEANDER, shapely.LineString([(9000, 0), (9000, 100)])]
    write_features(tmp_path / "lines.shp", lines, name=["river", "far"], a=[1, 2], b=[2, 1])
    write_features(tmp_path / "utm.shp", lines, "EPSG:32614")
    write_features(tmp_path / "numbered.shp", shapely.points([(0, 0), (9, 0), (0, 9)]), BH_NO=[1, 2, 3])
    bores = shapely.points([(0, 0), (9, 0), (0, 9)])
    write_features(tmp_path / "bores.shp", bores, elevation=[9, 8, 7], stage=[6, 5, 4], Q=[1, -9999, 3])
    files = {"half.asc": "ncols 1\nnrows 10\nxllcorner 0\nyllcorner 0\ncellsize 100\n" + "5\n" * 10}
    files |= {"broken.gpkg": "no", "broken.tif": "no"}
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    with pytest.raises(rp.InputError, match=message):
        read_aquifer(site_of(tmp_path, text, top))


def test_a_cell_size_in_degrees_is_refused(tmp_path, capsys):
    edit(path := site_of(tmp_path, ENDS, crs="EPSG:4326"), "cell_size = 100", "cell_size = 0.001")
    assert re.search("not in degrees; 48 gives", command(capsys, "forward", path, "--field", 1, "--out", tmp_path).text)


def test_degrees_in_a_file_that_names_no_system_are_asked_about(tmp_path):
    path = site_of(tmp_path, ENDS, outline="outline.shp", crs="EPSG:4326")
    (tmp_path / "outline.prj").unlink()
    with pytest.raises(rp.InputError, match='look like degrees.*crs = "EPSG:4326"'):
        read_aquifer(path)
