"""Writes one small mesh in the ways that Gmsh can, and records what Gmsh itself reads back from each file.

    pip install gmsh && python tests/data/gmsh/make.py

The mesh has two zones and an inner river. Its groups overlap, share names and numbers between dimensions, and
hold curves with either sign.
"""

import json
from pathlib import Path

import gmsh

HERE = Path(__file__).parent
GEOMETRY = """
Point(1) = {0, 0, 0, 60}; Point(2) = {100, 0, 0, 60}; Point(3) = {200, 0, 0, 60}; Point(4) = {200, 40, 0, 60};
Point(5) = {200, 100, 0, 60}; Point(6) = {100, 100, 0, 60}; Point(7) = {0, 100, 0, 60};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5}; Line(5) = {5, 6}; Line(6) = {6, 7};
Line(7) = {7, 1}; Line(8) = {2, 6};
Curve Loop(1) = {1, 8, 6, 7}; Plane Surface(1) = {1};
Curve Loop(2) = {2, 3, 4, 5, -8}; Plane Surface(2) = {2};
Physical Curve("west", 1) = {-7}; Physical Curve(2) = {4}; Physical Curve(3) = {3, -4};
Physical Curve("rivière $Nodes", 4) = {8}; Physical Point("gauge", 1) = {2};
Physical Surface("west", 1) = {1}; Physical Surface("aquifer", 2) = {1, 2};
"""
#: Each file's format and Mesh options.
FILES = {
    "1": (1, {}),
    "2.2": (2.2, {}),
    "2.2-binary": (2.2, {"Binary": 1}),
    "2.2-parametric": (2.2, {"SaveParametric": 1}),
    "2.2-parametric-binary": (2.2, {"SaveParametric": 1, "Binary": 1}),
    "2.2-partitioned": (2.2, {"NbPartitions": 3, "PartitionCreateGhostCells": 1}),
    "4.0": (4.0, {}),
    "4.0-partitioned": (4.0, {"NbPartitions": 3}),
    "4.1": (4.1, {}),
    "4.1-all-parametric": (4.1, {"SaveAll": 1, "SaveParametric": 1}),
    "4.1-parametric-binary": (4.1, {"Binary": 1, "SaveParametric": 1}),
    "4.1-partitioned": (4.1, {"NbPartitions": 3, "SaveAll": 1}),
    "4.1-partitioned-binary": (4.1, {"NbPartitions": 3, "PartitionCreateGhostCells": 1, "Binary": 1}),
    "4.1-sparse-numbers": (4.1, {"FirstNodeTag": 10**9, "FirstElementTag": 500}),
}
REFUSED = {
    "3": (3, {}),
    "second-order": (4.1, {"ElementOrder": 2, "Binary": 1}),
    "mixed": (2.2, {"RecombineAll": 1, "RecombinationAlgorithm": 0}),
    "part": (4.1, {"NbPartitions": 2, "PartitionSplitMeshFiles": 1}),
}


def write(name, version, options):
    gmsh.initialize(["gmsh", "-v", "1"], readConfigFiles=False)
    source = HERE / "source.geo"
    source.write_text(GEOMETRY, encoding="utf-8")
    gmsh.open(str(source))
    source.unlink()
    for option, value in {"MshFileVersion": version, **options}.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    gmsh.model.mesh.generate(2)
    if "NbPartitions" in options and not gmsh.model.getNumberOfPartitions():
        gmsh.model.mesh.partition(options["NbPartitions"])
    gmsh.write(str(HERE / f"{name}.msh"))
    gmsh.finalize()


def read(name):
    """For each physical group: its dimension, number, name, count of elements, and the mean of their middles."""
    gmsh.initialize(["gmsh", "-v", "1"], readConfigFiles=False)
    gmsh.open(str(HERE / f"{name}.msh"))
    groups = []
    for dimension, number in gmsh.model.getPhysicalGroups(1) + gmsh.model.getPhysicalGroups(2):
        middles = set()
        for entity in gmsh.model.getEntitiesForPhysicalGroup(dimension, number):
            if gmsh.model.getParent(dimension, entity)[0] in (-1, dimension):  # Not a cut between partitions.
                found = gmsh.model.mesh.getBarycenters(dimension, entity, False, True).reshape(-1, 3)
                middles |= set(map(tuple, found[:, :2].round(8)))
        if middles:
            mean = [round(sum(axis) / len(middles), 6) for axis in zip(*middles, strict=True)]
            groups.append([dimension, number, gmsh.model.getPhysicalName(dimension, number), len(middles), mean])
    gmsh.finalize()
    return groups


if __name__ == "__main__":
    for name, recipe in (FILES | REFUSED).items():
        write(name, *recipe)
    (HERE / "part_2.msh").unlink()
    lines = [f' "{name}": {json.dumps(read(name))}' for name in FILES]
    (HERE / "groups.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
