"""What a file states of its units, its system and its shapes is honoured or refused."""

import json
import re
import signal
import warnings
import zipfile

import numpy as np
import openpyxl
import pyproj
import pytest
import rasterio
import rasterio.shutil
import shapely
from mapped_sites import ENDS, OUTLINE, moved, site_of
from openpyxl.utils.datetime import CALENDAR_MAC_1904
from sites import edit, forward, read_aquifer, read_table_of_wells, write_features

import rpickle_fd as rp
from rpickle_fd.groundwater.gis.frame import MapFrame
from rpickle_fd.groundwater.gis.rasters import Raster
from rpickle_fd.groundwater.inputs.schema import ValueFile
from rpickle_fd.groundwater.inputs.units import SiteUnits
from rpickle_fd.groundwater.site.site import read_site

PLANT = 'LOCAL_CS["Plant grid",LOCAL_DATUM["x",0],UNIT["Foot_US",0.3048006096012192],AXIS["X",EAST],AXIS["Y",NORTH]]'
DUTCH = (
    "+proj=sterea +lat_0=52.1561605555556 +lon_0=5.38763888888889 +k=0.9999079 +x_0=155000 +y_0=463000 +ellps=bessel"
)
WELLS = '[wells]\nfile = "wells.csv"\n'
CORNERS = [(0, 0), (2000, 0), (0, 1000)]


def write_uniform(path, values, crs=None, unit=None, bounds=OUTLINE.bounds):
    """A raster with a band for each of the ``values``."""
    transform = rasterio.transform.from_bounds(*bounds, 20, 10)
    with rasterio.open(path, "w", "GTiff", 20, 10, len(values), crs, transform, "float32") as raster:
        raster.write(np.ones((len(values), 10, 20), "float32") * np.reshape(values, (-1, 1, 1)))
        if unit == "metadata":
            raster.update_tags(units="ft")
        else:
            raster.units = [unit or ""] * len(values)


@pytest.mark.parametrize(
    "crs, unit, given, metres",
    [
        ("EPSG:26914", "ft", "", 30.48),
        ("EPSG:26914+6360", None, "", 30.48006),
        ("EPSG:26914", "metadata", "", 30.48),
        ("EPSG:26914", "unspecified", ', unit = "cm"', 1),
        ("EPSG:26914", "Pa", "", None),
    ],
)
def test_the_unit_of_a_raster(tmp_path, crs, unit, given, metres):
    write_uniform(tmp_path / "b.tif", [100], crs, unit, moved(OUTLINE.buffer(99), "EPSG:26914").bounds)
    path = site_of(tmp_path, ENDS, f'thickness = {{ file = "b.tif"{given} }}', "outline.shp", "EPSG:26914")
    if metres is None:
        with pytest.raises(rp.InputError, match="b.tif: 'Pa' is not a known unit of thickness"):
            read_aquifer(path)
    else:
        assert np.allclose(read_aquifer(path).thickness, metres, rtol=1e-6)


@pytest.mark.parametrize("value, options", [(1e-3, []), (np.log(1e-3), ["--log"])])
def test_the_unit_of_a_field(tmp_path, capsys, value, options):
    write_uniform(tmp_path / "T.tif", [value], unit="m2 s-1")
    budget = forward(capsys, site_of(tmp_path, ENDS), tmp_path / "T.tif", *options)[1]
    assert budget["inflow"][0] == pytest.approx(86.4 * 10 / 2000 * 1000, rel=1e-5)


def test_the_unit_in_an_attributes_name(tmp_path):
    write_features(tmp_path / "b.gpkg", shapely.points(CORNERS), THICK_FT=[100.0] * 3, base_m_bgl=[9.0] * 3)
    path = site_of(tmp_path, ENDS, 'thickness = { file = "b.gpkg", attribute = "THICK_FT" }')
    assert np.allclose(read_aquifer(path).thickness, 30.48)
    with pytest.raises(rp.InputError, match="not a depth"):
        read_aquifer(site_of(tmp_path, ENDS, 'base = { file = "b.gpkg", attribute = "base_m_bgl" }'))


def test_a_variable_of_a_netcdf_file_and_a_raster_in_a_geopackage(tmp_path):
    write_uniform(tmp_path / "two.tif", [3, 7])
    write_uniform(tmp_path / "one.tif", [5])
    rasterio.shutil.copy(tmp_path / "two.tif", tmp_path / "two.nc", driver="netCDF")
    rasterio.shutil.copy(tmp_path / "one.tif", tmp_path / "one.gpkg", driver="GPKG")
    with pytest.raises(rp.InputError, match="has the rasters Band1, Band2: name one as layer"):
        read_aquifer(site_of(tmp_path, ENDS, 'thickness = "two.nc"'))
    for given, expected in (('{ file = "two.nc", layer = "Band2" }', 7), ('"one.gpkg"', 5)):
        assert np.allclose(read_aquifer(site_of(tmp_path, ENDS, f"thickness = {given}")).thickness, expected)


def test_averaged_overviews_are_not_read(tmp_path, monkeypatch):
    monkeypatch.setattr("rpickle_fd.groundwater.gis.rasters.MAX_SIDE", 40)
    values = np.full((100, 100), 50, "int16")
    values[::7, ::7] = -9999
    transform = rasterio.transform.from_origin(0, 100, 1, 1)
    with rasterio.open(tmp_path / "b.tif", "w", "GTiff", 100, 100, 1, None, transform, "int16") as raster:
        raster.write(values, 1)
        raster.build_overviews([2], rasterio.enums.Resampling.average)
    points = np.random.default_rng(0).uniform(0, 100, (500, 2))
    assert np.allclose(
        Raster.from_file(tmp_path / "b.tif", ValueFile(file="b.tif"), "base").at(points, MapFrame(), True), 50
    )


def test_a_local_grid_in_feet(tmp_path, capsys):
    """Coordinates that state no system are in the outline's. The results go back to it."""
    path = site_of(tmp_path, ENDS + WELLS, outline="outline.shp")
    write_features(tmp_path / "outline.shp", [OUTLINE], PLANT)
    (tmp_path / "wells.csv").write_text("x,y\n500,500\n")
    assert read_aquifer(path).grid.areas.sum() == pytest.approx(2e6 * (1200 / 3937) ** 2)
    wells = forward(capsys, path, 100)[0]
    assert (wells["x"][0], wells["head_predicted"][0]) == pytest.approx((500, 107.5))
    for crs in ("local", "EPSG:32614"):
        (tmp_path / "other.toml").write_text(f'crs = "{crs}"\n{path.read_text()}')
        with pytest.raises(rp.InputError, match="in the unit '.*[Ff]oot.*' of Plant grid"):
            read_aquifer(tmp_path / "other.toml")


def test_a_datum_that_cannot_be_shifted_is_refused_where_a_shift_is_needed(tmp_path):
    path = site_of(tmp_path, ENDS + WELLS, f'crs = "{DUTCH}"', "outline.shp")
    write_features(tmp_path / "outline.shp", [shapely.box(155_000, 463_000, 157_000, 464_000)])
    (tmp_path / "wells.csv").write_text("lon,lat\n5.40,52.16\n")
    with pytest.raises(rp.InputError, match="wells.csv: PROJ knows no transformation from WGS 84"):
        read_site(path, to_invert=False)
    path.write_text(path.read_text() + 'crs = "+proj=longlat +ellps=bessel"')
    assert np.allclose(read_site(path, to_invert=False).wells.points, pyproj.Proj(DUTCH)(5.40, 52.16))


def test_degrees_in_such_a_datum_are_projected_in_it(tmp_path):
    path = site_of(tmp_path, ENDS, outline="outline.gpkg")
    write_features(tmp_path / "outline.gpkg", [outline := shapely.box(114, 30, 114.02, 30.01)], "EPSG:4610")
    area = abs(pyproj.CRS("EPSG:4610").get_geod().geometry_area_perimeter(outline)[0])
    assert read_aquifer(path).grid.areas.sum() == pytest.approx(area, rel=2e-3)


@pytest.mark.parametrize("crs, place", [("EPSG:3035", (-9.1, 38.7)), ("ESRI:54008", (7, 50))])
def test_a_sheared_projection_is_not_computed_in(crs, place):
    corner = np.array(pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(*place))
    frame = MapFrame.for_points(np.array([corner, corner + 2000]), None, crs, "m", "site")
    assert abs(pyproj.Proj(frame.plane).get_factors(*place).tissot_semimajor - 1) < 0.005


@pytest.mark.parametrize("unit, factor", [("m", 1200 / 3937), ("ft", 1), ("US survey feet", 1)])
def test_coordinates_in_a_system_of_survey_feet(tmp_path, unit, factor):
    feet = np.array([[3.1e6, 10.07e6]])
    (tmp_path / "wells.csv").write_text(f"x ({unit}),y ({unit}),head\n{3.1e6 * factor},{10.07e6 * factor},1\n")
    frame = MapFrame.for_points(feet, None, "EPSG:2277", "m", "site")
    wells = read_table_of_wells(tmp_path / "wells.csv", frame=frame, units=SiteUnits("m"))
    assert np.allclose(frame.from_plane(wells.points), feet, rtol=0, atol=0.01)


def test_parts_that_overlap_are_united(tmp_path):
    parts = shapely.MultiPolygon([OUTLINE, shapely.box(800, 200, 1200, 800)])
    path = site_of(tmp_path, ENDS, 'thickness = "outline.gpkg"', "outline.gpkg")
    write_features(tmp_path / "outline.gpkg", [parts], thickness=[7.0])
    aquifer = read_aquifer(path)
    assert aquifer.grid.areas.sum() == pytest.approx(2e6) and np.allclose(aquifer.thickness, 7)


@pytest.mark.parametrize("outline", ["outline.shp", "a;b.gpkg", "outline.geojson"])
def test_a_path_with_marks_that_a_uri_has(tmp_path, outline):
    (tmp_path / "plain").mkdir()
    site_of(tmp_path / "plain", ENDS, outline=outline.replace(";", ""), crs="EPSG:4326")
    folder = (tmp_path / "plain").rename(tmp_path / "!Projects")
    (folder / outline.replace(";", "")).rename(folder / outline)
    edit(folder / "site.toml", outline.replace(";", ""), outline)
    assert read_aquifer(folder / "site.toml").grid.areas.sum() == pytest.approx(2e6, rel=2e-3)


@pytest.mark.parametrize("name", ["site.kml", "site.kmz"])
def test_shapes_in_kml(tmp_path, name):
    def placemark(title, template, shape):
        points = " ".join(f"{x},{y},0" for x, y in shapely.get_coordinates(moved(shape, "EPSG:4326")))
        return f"<Placemark><name>{title}</name>{template.format(f'<coordinates>{points}</coordinates>')}</Placemark>"

    marks = placemark(
        "extent", "<Polygon><outerBoundaryIs><LinearRing>{}</LinearRing></outerBoundaryIs></Polygon>", OUTLINE
    )
    marks += placemark("river", "<LineString>{}</LineString>", shapely.LineString([(500, 0), (500, 1000)]))
    marks += placemark("007", "<Point>{}</Point>", shapely.Point(900, 400))
    text = f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{marks}</Document></kml>'
    (tmp_path / "site.kml").write_text(text)
    with zipfile.ZipFile(tmp_path / "site.kmz", "w") as archive:
        archive.writestr("doc.kml", text)
    path = site_of(tmp_path, f'{ENDS}[[boundary]]\ntag = "river"\nhead = 1\n[wells]\nfile = "{name}"')
    edit(path, "outline.geojson", name)
    site = read_site(path, to_invert=False)
    grid = site.aquifer.grid
    assert grid.areas.sum() == pytest.approx(2e6, rel=2e-3) and site.wells.names == ["007"]
    assert grid.lengths(site.boundaries[2].edges).sum() == pytest.approx(1000, rel=2e-3)


def test_names_that_look_like_dates_stay_text(tmp_path):
    names = ["299-10-11", "699-12-18"]
    write_features(tmp_path / "wells.geojson", shapely.points([(1000, 2000), (1500, 2000)]), name=names, head=[1, 2])
    assert read_table_of_wells(tmp_path / "wells.geojson").names == names


def test_an_infinite_coordinate_is_named(tmp_path):
    path = site_of(tmp_path, ENDS)
    ring = [[0, 0], [2000, 0], [np.inf, 1000], [0, 0]]
    (tmp_path / "outline.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    with warnings.catch_warnings(), pytest.raises(rp.InputError, match="outline.geojson: features 1 .* not finite"):
        warnings.simplefilter("error", RuntimeWarning)
        read_aquifer(path)


def test_meshing_leaves_the_handler_of_ctrl_c(tmp_path):
    before = signal.getsignal(signal.SIGINT)
    read_aquifer(site_of(tmp_path, ENDS))
    assert signal.getsignal(signal.SIGINT) is before


def workbook(folder, rows, change, **options):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    change(book.active)
    book.save(folder / "wells.xlsx")
    return read_table_of_wells(folder / "wells.xlsx", units=SiteUnits("m", "d"), **options)


@pytest.mark.parametrize(
    "heading, style, expected",
    [
        ("head", '0.0 "ft"', 100.584),
        ("head", r"#,##0.0\ \f\t;[Red]-0.0", 100.584),
        ("head (ft)", 'General" feet"', 100.584),
        ("head", '0.00,"km"', 330),
        ("head", r'_(* #,##0.00_);_(* \(#,##0.00\);_(* "-"??_);_(@_)', 330),
        ("head", "0.00E+00", 330),
        ("head", "0.0 [$ft-409]", 100.584),
        ("head", '[<1]"<1";0.0', 330),
        ("head", '[>=300]">300";0.0', 'leave_out = ["censored"]'),
        ("head", '0.0 "m bgl"', "'330 m bgl', which is not a number"),
        ("head", '0.0 "psi"', "not a number"),
        ("head (m)", '0.0 "ft"', "its heading has another unit"),
    ],
)
def test_the_format_of_a_cell(tmp_path, heading, style, expected):
    def read():
        rows = [["x", "y", heading], [1, 2, 330]]
        return workbook(tmp_path, rows, lambda sheet: setattr(sheet["C2"], "number_format", style))

    if isinstance(expected, str):
        with pytest.raises(rp.InputError, match=re.escape(expected)):
            read()
    else:
        assert read().head[0] == pytest.approx(expected)


def test_cells_that_are_merged_over_rows_hold_in_each(tmp_path):
    def merge(sheet):
        for area in ("A1:F1", "A3:A4", "B3:B4", "C3:C4", "F3:F5"):
            sheet.merge_cells(area)

    rows = [[2021], ["name", "x", "y", "date", "head", "head_error"], ["A", 1, 2, 1, 10, 0.5]]
    wells = workbook(tmp_path, [*rows, [None, None, None, 2, 10], ["B", 3, 2, 1, 20]], merge)
    assert (wells.names, wells.readings.tolist(), wells.head_error.tolist()) == (["A", "B"], [2, 1], [0.5, 0.5])


def test_a_number_that_is_merged_over_two_columns_is_refused(tmp_path):
    rows = [["x", "y", "head", "transmissivity"], [1, 2, 10]]
    with pytest.raises(rp.InputError, match="transmissivity is '10, merged over the cells C2:D2'"):
        workbook(tmp_path, rows, lambda sheet: sheet.merge_cells("C2:D2"))


def test_serial_dates_count_from_the_workbooks_epoch(tmp_path):
    rows = [["x", "y", "head", "date"], [1, 2, 90, 41425], [1, 2, 100, 42886]]  # 1 June 2017 and 2021.
    wells = workbook(
        tmp_path, rows, lambda sheet: setattr(sheet.parent, "epoch", CALENDAR_MAC_1904), period=[2017, 2017]
    )
    assert wells.head.tolist() == [90]


def test_a_strict_workbook_is_told_apart_from_an_empty_one(tmp_path):
    workbook(tmp_path, [["x", "y", "head"], [1, 2, 3]], lambda sheet: None)
    with zipfile.ZipFile(tmp_path / "wells.xlsx") as usual, zipfile.ZipFile(tmp_path / "strict.xlsx", "w") as strict:
        for name in usual.namelist():
            pattern = rb"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006"
            strict.writestr(name, re.sub(pattern, rb"purl.oclc.org/ooxml/\1", usual.read(name)))
    with pytest.raises(rp.InputError, match="Strict Open XML"):
        read_table_of_wells(tmp_path / "strict.xlsx")


def test_a_raster_of_depths_is_refused_and_an_integer_fill_value_is_a_gap(tmp_path):
    bounds = moved(OUTLINE.buffer(99), "EPSG:26914").bounds
    write_uniform(tmp_path / "b.tif", [30], "EPSG:26914+5715", bounds=bounds)
    path = site_of(tmp_path, ENDS, 'thickness = "b.tif"', "outline.shp", "EPSG:26914")
    with pytest.raises(rp.InputError, match="b.tif holds depths"):
        read_aquifer(path)
    write_uniform(tmp_path / "b.tif", [30], "EPSG:26914", bounds=bounds)
    with rasterio.open(tmp_path / "b.tif", "r+") as raster:
        raster.write(np.array([[65535]], "float32"), 1, window=((5, 6), (5, 6)))
    assert np.allclose(read_aquifer(path).thickness, 30)


@pytest.mark.parametrize(
    "header, cells, message",
    [
        ("longitude (ED50),latitude (ED50),datum", ["NAP", "NAP"], None),
        ("longitude,latitude,datum", ["ED50", "ed50"], None),
        ("longitude,latitude,EPSG", ["4230", "4230"], None),
        ("longitude,latitude,datum", ["ED50", "WGS84"], "several datums"),
        ("longitude,latitude,Coordinate System", ["ED 1950", "ED-50"], None),
        ("longitude,latitude,crs", ["4230", "4230"], None),
        ("longitude,latitude,datum", ["European Datum 1950"], "may be the datum of its positions"),
        ("longitude (ed50),latitude (ed50),vertical datum", ["NAP", "TAW"], "several datums"),
        ("Tokyo\nlongitude,latitude,datum", ["ED50"], None),
        ("# Datum: ED50\nlongitude,latitude,id", ["A"], None),
        ("Levels above Ordnance Datum\nlongitude,latitude,WKID", ["4230"], None),
        ("longitude,latitude,datum", ["4230"], None),
        ("longitude (ED50),latitude (ED50),vertical datum", ["NAVD88", "NAVD 1988"], None),
        ("Datum: Tokyo\nlongitude,latitude,id", ["A"], "says 'Datum: Tokyo', which may be the datum"),
        ("Datum: Tokyo; levels above sea level (1.2.2020)\nlongitude,latitude,id", ["A"], "may be the datum"),
        ("Datum: 1.2.2020\nlongitude,latitude,crs", ["ED50"], None),
        ("x,y,datum", ["ED50", "ED50"], "says that its positions are in ED50"),
    ],
)
def test_the_datum_that_a_table_states(tmp_path, header, cells, message):
    point = np.array([[500200.0, 5200250.0]])
    frame = MapFrame.for_points(point, None, "EPSG:32632", "m", "")
    east, north = pyproj.Transformer.from_crs(32632, 4230, always_xy=True).transform(*point[0])
    (tmp_path / "wells.csv").write_text(f"{header},head\n" + "".join(f"{east},{north},{cell},1\n" for cell in cells))
    if message:
        with pytest.raises(rp.InputError, match=message):
            read_table_of_wells(tmp_path / "wells.csv", frame=frame)
    else:
        assert np.allclose(read_table_of_wells(tmp_path / "wells.csv", frame=frame).points, point, rtol=0, atol=0.1)


@pytest.mark.parametrize(
    "title, refused",
    [
        ("T in feet squared per day", "transmissivity"),
        ("T in gallons per day per foot", "transmissivity"),
        ("T in 1e-3 m2/d", "transmissivity"),
        ("NAVD 88 feet", "head"),
        ("Water levels: ft-msl", "head"),
        ("Heads in FASL", "head"),
        ("Levels in m below ground", "head"),
        ("Levels in m asl; T in m²/d", None),
        ("Dates as dd/mm/yyyy; diameters in inches", None),
        ("Six Mile Creek: checked by J. M. Smith and KM", None),
    ],
)
def test_a_unit_in_a_title_is_not_dropped(tmp_path, title, refused):
    (tmp_path / "wells.csv").write_text(f'"{title}"\nx,y,head,transmissivity\n1,2,3,4\n', encoding="utf-8")
    if refused:
        with pytest.raises(rp.InputError, match=f"row 1 says .* but '{refused}' has no unit"):
            read_table_of_wells(tmp_path / "wells.csv", units=SiteUnits("m", "d"))
    else:
        assert read_table_of_wells(tmp_path / "wells.csv", units=SiteUnits("m", "d")).head.tolist() == [3]


def test_a_column_of_units_must_agree_with_the_heading_that_it_belongs_to(tmp_path):
    (tmp_path / "wells.csv").write_text("x,y,head (m),depth_units,head_units\n1,2,105,ft,m\n3,4,340,ft,ft\n")
    with pytest.raises(rp.InputError, match="'head_units' has 'ft', but 'head .m.' has another unit"):
        read_table_of_wells(tmp_path / "wells.csv", units=SiteUnits("m", "d"))


def test_positions_in_feet_take_the_unit_of_the_crs_that_their_table_states(tmp_path):
    point = np.array([[400200.0, 3770250.0]])
    east, north = pyproj.Transformer.from_crs(26911, 2229, always_xy=True).transform(*point[0])
    (tmp_path / "wells.csv").write_text(f"x (ft),y (ft),EPSG,head\n{east},{north},2229,1\n")
    wells = read_table_of_wells(tmp_path / "wells.csv", frame=MapFrame.for_points(point, None, "EPSG:26911", "m", ""))
    assert np.allclose(wells.points, point, rtol=0, atol=0.1)
