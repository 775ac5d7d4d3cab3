"""Sites for the tests of the command: the stored ones, and strips whose flow has a closed form."""

import csv
import shutil
import warnings
from types import SimpleNamespace

import numpy as np
import pyogrio
import shapely
from problems import ROOT

from rpickle_fd import InversionWarning, cli
from rpickle_fd.groundwater.aquifer.conceptual_model import build_conceptual_model
from rpickle_fd.groundwater.gis.frame import MapFrame
from rpickle_fd.groundwater.inputs.files import InputFiles
from rpickle_fd.groundwater.inputs.schema import WellsSection
from rpickle_fd.groundwater.inputs.sitefile import read_site_file
from rpickle_fd.groundwater.inputs.units import SiteUnits
from rpickle_fd.groundwater.tables.rows import read_rows
from rpickle_fd.groundwater.wells.wells import read_wells

DATA = ROOT / "tests" / "fixtures"
LENGTH, WIDTH, MIDDLE = 1000.0, 200.0, 400.0


def stored(name, folder):
    for source in ("plain", name):
        shutil.copytree(DATA / "sites" / source, folder, dirs_exist_ok=True)
    return folder / "site.toml"


def edit(path, old, new):
    text = path.read_text(encoding="utf-8")
    assert old in text
    path.write_text(text.replace(old, new, 1), encoding="utf-8")


def command(capsys, *arguments):
    """The command's status, and all that it printed or warned of."""
    status = 0
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InversionWarning)
        try:
            cli.main(list(map(str, arguments)))
        except SystemExit as stop:
            status = stop.code
    said = [str(each.message) for each in caught if each.category is InversionWarning]
    return SimpleNamespace(status=status, warnings=said, text="\n".join([*capsys.readouterr(), *said]))


def columns(path):
    rows = list(csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines()))
    return {
        key: np.array([row[key] if key == "name" else float(row[key] or "nan") for row in rows])
        for key in (rows or [()])[0]
    }


def read_aquifer(path):
    """The aquifer of a site without its wells, and with each uncertain value at its mean."""
    inputs = InputFiles(path)
    return build_conceptual_model(inputs, read_site_file(inputs)).aquifer


def read_table_of_wells(path, units=None, frame=None, with_conductivity=False, **keys):
    """The wells of a table alone, read with these ``keys`` of ``[wells]``."""
    options = WellsSection(file=path.name, **keys)
    inputs, named = InputFiles(path.with_name("site.toml")), options.columns.given()
    return read_wells(read_rows(inputs, options, named, frame or MapFrame(), units or SiteUnits(), with_conductivity))


def write_mesh(path, points, cells, lines=(), zones=()):
    """A mesh in format 2.2. ``lines`` maps names to pairs of vertices, and ``zones`` names to cells."""
    cells = np.asarray(cells)
    groups = [(1, name, rows) for name, rows in dict(lines).items()]
    groups += [(2, name, cells[rows]) for name, rows in (dict(zones) or {"aquifer": slice(None)}).items()]
    elements = [
        f"{len(row) - 1} 2 {tag} {tag} " + " ".join(str(vertex + 1) for vertex in row)
        for tag, (_, _, rows) in enumerate(groups, 1)
        for row in rows
    ]
    sections = {
        "PhysicalNames": [f'{dimension} {tag} "{name}"' for tag, (dimension, name, _) in enumerate(groups, 1)],
        "Nodes": [f"{n} " + " ".join(map(str, [*point, 0][:3])) for n, point in enumerate(points, 1)],
        "Elements": [f"{n} {element}" for n, element in enumerate(elements, 1)],
    }
    body = "".join(f"${name}\n{len(rows)}\n" + "\n".join(rows) + f"\n$End{name}\n" for name, rows in sections.items())
    path.write_text("$MeshFormat\n2.2 0 8\n$EndMeshFormat\n" + body)
    return path


def strip(folder, kind, text):
    """A site with the lines west, middle and east, and the zones left and right, whose cells differ in size."""
    x, y = np.r_[np.linspace(0, MIDDLE, 21), np.linspace(MIDDLE, LENGTH, 21)[1:]], np.linspace(0, WIDTH, 5)
    points = np.array([(a, b) for a in x for b in y])
    vertex = np.arange(len(points)).reshape(len(x), len(y))
    cells = np.stack([vertex[:-1, :-1], vertex[1:, :-1], vertex[1:, 1:], vertex[:-1, 1:]], axis=-1).reshape(-1, 4)
    if kind == "triangles":
        cells = np.vstack([cells[:, [0, 1, 2]], cells[:, [0, 2, 3]]])
    lines = {name: np.c_[vertex[k, :-1], vertex[k, 1:]] for name, k in (("west", 0), ("middle", 20), ("east", -1))}
    left = points[cells, 0].mean(axis=1) < MIDDLE
    write_mesh(folder / "strip.msh", points, cells, lines, {"left": left, "right": ~left})
    (folder / "site.toml").write_text(f'mesh = "strip.msh"\n{text}\n[wells]\nfile = "wells.csv"\nhead_error = 0.01\n')
    return folder / "site.toml"


def section(kind, tag, **values):
    return f'[[{kind}]]\ntag = "{tag}"\n' + "".join(f"{key} = {value}\n" for key, value in values.items())


def boundary(tag, **values):
    return section("boundary", tag, **values)


def about(mean, sd):
    return f"{{ mean = {mean}, sd = {sd} }}"


def write_features(path, shapes, crs=None, layer=None, **attributes):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        kinds = {shape.geom_type for shape in shapes if shape is not None}
        kind = kinds.pop() if len(kinds) == 1 else "Unknown"
        values = [np.array(each, dtype=object if isinstance(each[0], str) else None) for each in attributes.values()]
        pyogrio.raw.write(
            path, shapely.to_wkb(shapes), values, list(attributes), layer=layer, geometry_type=kind, crs=crs
        )


def forward(capsys, path, field, *options):
    """The wells and the budget of a forward run."""
    done = command(capsys, "forward", path, "--field", field, *options, "--out", path.parent / "forward")
    assert done.status == 0, done.text
    return [columns(path.parent / "forward" / name) for name in ("wells.csv", "budget.csv")]
