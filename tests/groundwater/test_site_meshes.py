"""Gmsh's files against what Gmsh itself reads from them, and geometries that are not an aquifer."""

import json
import re

import meshio
import numpy as np
import pytest
from sites import DATA, boundary, read_aquifer, write_mesh

import rpickle_fd as rp
from rpickle_fd.groundwater.mesh.gmsh import read_gmsh

FILES = DATA / "gmsh"
GROUPS = json.loads((FILES / "groups.json").read_text())
SQUARE = np.array([[0, 0], [100, 0], [100, 100], [0, 100]])
HALVES = np.array([[0, 1, 2], [0, 2, 3]])


def assert_groups(path, expected):
    tagged = read_gmsh(path)
    grid = tagged.grid
    assert not tagged.warnings and grid.areas.sum() == pytest.approx(200 * 100)
    assert set(tagged.groups) == {(dimension, number) for dimension, number, *_ in expected}
    for dimension, number, name, count, middle in expected:
        members = (tagged.edges if dimension == 1 else tagged.cells)(name or number, "")
        corners = grid.points[members if dimension == 1 else grid.cells[members]]
        assert len(members) == count and np.allclose(corners.mean(axis=(0, 1)), middle, atol=1e-5)


@pytest.mark.parametrize("name", GROUPS)
def test_every_group_has_what_gmsh_finds_in_it(name):
    assert_groups(FILES / f"{name}.msh", GROUPS[name])


@pytest.mark.parametrize("name", ["2.2", "4.1"])
@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\n", " \r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("cp1252"),
        lambda text: text.rstrip().encode(),
        lambda text: re.sub(r"(\d\.\d) 0 8", r"\g<1>00000 0 8", text, count=1).encode(),
        lambda text: f'$Comments\n$Nodes\n$EndComments\n{text}$NodeData\n1\n"a"\n$EndNodeData\n'.encode(),
    ],
    ids=["windows", "old mac", "mark", "utf-16", "code page", "no last line end", "long version", "other sections"],
)
def test_other_spellings_of_a_file(tmp_path, name, change):
    (tmp_path / "mesh.msh").write_bytes(change((FILES / f"{name}.msh").read_text(encoding="utf-8")))
    assert_groups(tmp_path / "mesh.msh", GROUPS[name])


@pytest.mark.parametrize("version", ["2.2", "4.0", "4.1"])
def test_binary_files_from_meshio(tmp_path, version):
    meshio.gmsh.write(tmp_path / "mesh.msh", meshio.Mesh(np.c_[SQUARE, [0.0] * 4], [("triangle", HALVES)]), version)
    grid = read_gmsh(tmp_path / "mesh.msh").grid
    assert np.array_equal(grid.points[grid.cells], SQUARE[HALVES])


@pytest.mark.parametrize(
    "name, message",
    [
        ("3", "has format 3: export it"),
        ("second-order", "higher order"),
        ("mixed", r"mixes \d+ triangles and \d+ quadrilaterals"),
        ("part_1", "only some partitions"),
    ],
)
def test_what_cannot_be_used_is_refused_for_its_cause(name, message):
    with pytest.raises(rp.InputError, match=message):
        read_gmsh(FILES / f"{name}.msh")


def test_a_geometry_is_not_a_mesh():
    with pytest.raises(rp.InputError, match="it is a geometry"):
        read_gmsh(DATA / "strip.geo")


@pytest.mark.parametrize("name", ["2.2", "2.2-binary", "4.1", "4.1-partitioned-binary"])
def test_a_file_that_is_cut_anywhere_is_refused(tmp_path, name):
    content = (FILES / f"{name}.msh").read_bytes()
    for size in range(0, content.index(b"$EndElements") + 8, 37):
        (tmp_path / "mesh.msh").write_bytes(content[:size])
        with pytest.raises(rp.InputError):
            read_gmsh(tmp_path / "mesh.msh")


@pytest.mark.parametrize(
    "points, cells",
    [
        (np.r_[SQUARE, SQUARE / 5 + 10], np.r_[HALVES, HALVES + 4]),
        (np.r_[SQUARE, SQUARE], np.r_[HALVES, HALVES + 4]),
        (np.r_[SQUARE, SQUARE + [90, 0]], np.r_[HALVES, HALVES + 4]),
        (np.r_[SQUARE, [[120, 50]]], [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]]),
        (SQUARE, [*HALVES, [0, 1, 3]]),
    ],
    ids=["nested", "twice", "shifted", "folded", "on shared nodes"],
)
def test_overlaps_are_refused(tmp_path, points, cells):
    with pytest.raises(rp.InputError, match="cells overlap around"):
        read_gmsh(write_mesh(tmp_path / "mesh.msh", points, cells))


@pytest.mark.parametrize(
    "points, cells, expected",
    [
        (SQUARE + [5e5, 5e6], [[0, 1, 2], [0, 3, 2]], []),
        (SQUARE / 100, HALVES, []),
        (np.r_[SQUARE, SQUARE + [100, 0]], np.r_[HALVES, HALVES + 4], [r"2 edges between \(100, 0\) and", "2 parts"]),
        (np.r_[SQUARE, [[50, 50]]], [[0, 1, 2], [0, 4, 3], [4, 2, 3]], ["coincide", "2 parts"]),
        (np.r_[SQUARE, SQUARE + [101, 0]], np.r_[HALVES, HALVES + 4], ["2 parts"]),
        (np.c_[SQUARE, [0, 0, 5, 5]], HALVES, ["z runs from 0 to 5"]),
    ],
    ids=["either orientation", "unit square", "doubled line", "hanging node", "gap", "relief"],
)
def test_what_is_unlikely_to_be_meant_is_named(tmp_path, points, cells, expected):
    notes = read_gmsh(write_mesh(tmp_path / "mesh.msh", points, cells)).warnings
    assert len(notes) == len(expected) and all(map(re.search, expected, notes))


@pytest.mark.parametrize("tag, message", [("loose", "In Surface"), ("west", "2 cells around .* are cut off")])
def test_lines_and_parts_that_are_not_joined(tmp_path, tag, message):
    points, lines = np.r_[SQUARE, SQUARE + [150, 0], [[20, 50]]], {"west": [[0, 3]], "loose": [[0, 8], [1, 3]]}
    write_mesh(tmp_path / "mesh.msh", points, np.r_[HALVES, HALVES + 4], lines)
    (tmp_path / "site.toml").write_text('mesh = "mesh.msh"\n[wells]\nfile = "w"\n' + boundary(tag, head=1))
    with pytest.raises(rp.InputError, match=message):
        read_aquifer(tmp_path / "site.toml")
