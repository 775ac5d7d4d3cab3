"""The syntax of Gmsh's ``.msh`` files: formats 1, 2 and 4, text or binary, whole or partitioned.

meshio keeps one physical group for each entity and stops at partitions. Gmsh's own library has no wheel for
every platform that Firedrake runs on, and executes a file that turns out to be a script.
"""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from rpickle_fd import InputError
from rpickle_fd.groundwater.inputs.text import decode_text, read_bytes

MAX_MEGABYTES = 200
#: The number of nodes of Gmsh's point, line, triangle and quadrilateral.
_NODES = {15: 1, 1: 2, 2: 3, 3: 4}
_VOLUMES = {4, 5, 6, 7, 11, 12, 13, 14, 17, 18, 19, 29, 30, 31, 92, 93}
_SECTION = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*\n", re.MULTILINE)
_EXPORT = "export it from Gmsh as .msh version 2.2 or 4.1"


@dataclass
class MshContent:
    """The nodes and elements of a ``.msh`` file.

    ``numbers`` and ``points`` have the nodes in blocks. ``blocks`` has elements, as rows of node numbers, with their
    physical groups. ``names`` has the names of those groups by dimension and number.
    """

    numbers: list[np.ndarray] = field(default_factory=list)
    points: list[np.ndarray] = field(default_factory=list)
    blocks: list[tuple[np.ndarray, tuple[int, ...]]] = field(default_factory=list)
    names: dict[tuple[int, int], str] = field(default_factory=dict)


def read_msh(path: Path) -> MshContent:
    """Parse a ``.msh`` file."""
    content = read_bytes(path, MAX_MEGABYTES)
    if content.startswith(b"\x1f\x8b"):
        raise InputError(f"{path}: the file is compressed: unpack it")
    if 0 in content[:8] or b"\n" not in content:  # A text file in UTF-16, or with the line ends of an old Mac.
        content = decode_text(path, content)[0].encode()
    return _MshParser(path, content.removeprefix(b"\xef\xbb\xbf")).parse()


class _TextNumbers:
    """The numbers of a section of a text file, which are taken in turn."""

    def __init__(self, body: bytes) -> None:
        with warnings.catch_warnings(action="error"):  # Older NumPy only warns of what is not a number.
            try:
                self.values, self.position = np.fromstring(body, sep=" "), 0
            except (ValueError, DeprecationWarning):
                raise ValueError("it holds something that is not a number") from None

    def take(self, kind: str, count: int) -> np.ndarray:
        """Return the next ``count`` numbers. ``kind`` is i for an int, n for a size and d for a double."""
        if not 0 <= count <= len(self.values) - self.position:
            raise ValueError("it has fewer entries than it announces")
        self.position += count
        values = self.values[self.position - count : self.position]
        return values if kind == "d" else values.astype(np.int64)

    def rows(self, count: int, doubles: int) -> np.ndarray:
        """Return the next ``count`` records, each of an int and some ``doubles``."""
        return self.take("d", count * (1 + doubles)).reshape(count, 1 + doubles)


class _BinaryNumbers:
    """The numbers of a section of a binary file, whose end is found only by reading it."""

    def __init__(self, content: bytes, position: int, types: dict[str, str]) -> None:
        self.content, self.position, self.types = content, position, types

    def take(self, kind: str, count: int) -> np.ndarray:
        """Return the next ``count`` numbers. ``kind`` is i for an int, n for a size and d for a double."""
        return self._read(np.dtype(self.types[kind]), count).astype(float if kind == "d" else np.int64)

    def rows(self, count: int, doubles: int) -> np.ndarray:
        """Return the next ``count`` records, each of an int and some ``doubles``."""
        records = self._read(np.dtype([("i", self.types["i"]), ("d", self.types["d"], (doubles,))]), count)
        return np.column_stack([records["i"], records["d"]])

    def _read(self, dtype: np.dtype, count: int) -> np.ndarray:
        """Return the next ``count`` items of a type, and move past them."""
        if not 0 <= count * dtype.itemsize <= len(self.content) - self.position:
            raise ValueError("it has fewer entries than it announces")
        values = np.frombuffer(self.content, dtype, count, self.position)
        self.position += values.nbytes
        return values


_Numbers = _TextNumbers | _BinaryNumbers


def _take_int(numbers: _Numbers, kind: str) -> int:
    """Return the next number of a section, which is an int or a size."""
    return int(numbers.take(kind, 1)[0])


class _MshParser:
    """Reads the sections of a ``.msh`` file into its ``mesh``."""

    def __init__(self, path: Path, content: bytes) -> None:
        self.path, self.content, self.mesh = path, content, MshContent()
        self.version = 1.0
        #: The types of a binary file's numbers; empty for a text file.
        self.types: dict[str, str] = {}
        self.groups: dict[tuple[int, int], tuple[int, ...]] = {}
        self.partitioned_surfaces: set[int] = set()
        self.meshed_surfaces: set[int] = set()

    def parse(self) -> MshContent:
        """Read all sections, and return the mesh."""
        if not re.search(rb"^\s*\$(MeshFormat|NOD)\s", self.content, re.MULTILINE):
            script = re.search(rb"Point ?\(|SetFactory", self.content[:100_000])
            advice = "it is a geometry: mesh it with 'gmsh -2'" if script else _EXPORT
            raise InputError(f"{self.path}: the file is not a Gmsh mesh: {advice}")
        position = 0
        while start := _SECTION.search(self.content, position):
            name = start[1].decode()
            try:
                position = self._read_section(name, start.end())
            except InputError:
                raise
            except (ValueError, IndexError, OverflowError) as error:
                raise InputError(
                    f"{self.path}: the section ${name} is truncated or damaged, or is not in format "
                    f"{self.version:.1f}: {error}. To mend it, {_EXPORT}"
                ) from None
        if self.partitioned_surfaces - self.meshed_surfaces:
            remedy = "save it with Mesh.PartitionSplitMeshFiles = 0"
            raise InputError(f"{self.path}: the file has only some partitions of the mesh: {remedy}")
        return self.mesh

    def _read_section(self, name: str, start: int) -> int:
        """Read one section from the offset ``start``, and return the offset at which it ends."""
        old = self.version < 4
        readers: dict[str, Callable[[_Numbers, str], None]] = {
            **dict.fromkeys(("NOD", "Nodes", "ParametricNodes"), self._read_old_nodes if old else self._read_nodes),
            **dict.fromkeys(("ELM", "Elements"), self._read_old_elements if old else self._read_elements),
            **dict.fromkeys(() if old else ("Entities", "PartitionedEntities"), self._read_entities),
        }
        if name in readers and self.types:
            binary = _BinaryNumbers(self.content, start, self.types)
            readers[name](binary, name)
            start = binary.position
        end = re.compile(rb"\$End" + name.encode() + rb"\b", re.IGNORECASE).search(self.content, start)
        if end is None:
            if name in readers or name in ("MeshFormat", "PhysicalNames"):
                raise InputError(f"{self.path}: the mesh is truncated: the section ${name} has no end")
            return start
        body = self.content[start : end.start()]
        if name == "MeshFormat":
            self._read_format(body)
        elif name == "PhysicalNames":
            self._read_names(body)
        elif name in readers and self.types and body.strip():
            raise ValueError("it has more entries than it announces")
        elif name in readers and not self.types:
            text = _TextNumbers(body)
            readers[name](text, name)
            if text.position < len(text.values):
                raise ValueError("it has more entries than it announces")
        return end.end()

    def _read_format(self, body: bytes) -> None:
        """Read the version of the format, and in a binary file the types of its numbers."""
        line, _, one = body.lstrip().partition(b"\n")
        version, binary, size = line.split()[:3]
        self.version = float(version)
        if not (2 <= self.version < 3 or 4 <= self.version < 4.15):
            raise InputError(f"{self.path}: the file has format {self.version:g}: {_EXPORT}")
        if int(binary):
            order = "<" if one.startswith(b"\x01") else ">"
            if int(size) not in (4, 8):
                raise ValueError(f"it gives {int(size)} bytes for a number")
            self.types = {"i": f"{order}i4", "n": f"{order}u{int(size)}", "d": f"{order}f8"}

    def _read_names(self, body: bytes) -> None:
        """Read the names of the physical groups."""
        text = decode_text(self.path, body)[0]
        for dimension, number, name in re.findall(r'(?:(\d)[ \t]+)?(-?\d+)[ \t]+"(.*)"', text):
            for each in [int(dimension)] if dimension else [1, 2]:  # Format 2.0 gives no dimension.
                self.mesh.names[each, abs(int(number))] = name

    def _read_count(self, numbers: _Numbers) -> int:
        """Return the count that opens a section of formats 1 and 2. It is text in a binary file too."""
        if isinstance(numbers, _TextNumbers):
            return _take_int(numbers, "i")
        start, numbers.position = numbers.position, self.content.index(b"\n", numbers.position) + 1
        return int(self.content[start : numbers.position])

    def _read_old_nodes(self, numbers: _Numbers, section: str) -> None:
        """Read the nodes of formats 1 and 2."""
        count = self._read_count(numbers)
        if section == "ParametricNodes":
            found = []
            for _ in range(count):
                found.append(numbers.rows(1, 3)[0])
                numbers.take("d", numbers.take("i", 2)[0] % 3)
            rows = np.reshape(found, (count, 4))
        else:
            rows = numbers.rows(count, 3)
        self.mesh.numbers.append(rows[:, 0].astype(np.int64))
        self.mesh.points.append(rows[:, 1:])

    def _read_old_elements(self, numbers: _Numbers, section: str) -> None:
        """Read the elements of formats 1 and 2, in runs of one type and one physical group."""
        left = self._read_count(numbers)
        runs: list[tuple[tuple[int, int], list[np.ndarray]]] = []
        while left > 0:
            if self.types:
                kind, count, tags = numbers.take("i", 3).tolist()
                rows = numbers.take("i", count * (1 + tags + self._node_count(kind))).reshape(count, -1)[:, 1:]
            else:
                _, kind, tags = numbers.take("i", 3).tolist() if self.version >= 2 else (*numbers.take("i", 2), 3)
                rows = numbers.take("i", tags + self._node_count(kind))[None]
            left -= len(rows)
            for row in rows:
                key = kind, abs(int(row[0])) if tags else 0
                if not runs or runs[-1][0] != key:
                    runs.append((key, []))
                runs[-1][1].append(row[tags:])
        self.mesh.blocks += [(np.array(nodes), (group,) if group else ()) for (_, group), nodes in runs]

    def _read_entities(self, numbers: _Numbers, section: str) -> None:
        """Read the physical groups of each geometric entity of format 4."""
        partitioned = section == "PartitionedEntities"
        if partitioned:
            numbers.take("n" if self.version > 4 else "i", 1)
            numbers.take("i", 2 * _take_int(numbers, "n"))
        for dimension, count in enumerate(numbers.take("n", 4)):
            for _ in range(count):
                entity, parent = _take_int(numbers, "i"), dimension
                if partitioned:
                    parent = numbers.take("i", 2)[0]
                    numbers.take("i", _take_int(numbers, "n"))
                    self.partitioned_surfaces |= {entity} if dimension == parent == 2 else set()
                numbers.take("d", 3 if dimension == 0 and self.version > 4 else 6)
                groups = np.abs(numbers.take("i", _take_int(numbers, "n"))).tolist()
                # A cut between partitions may carry the groups of the surface that it cuts.
                self.groups[dimension, entity] = tuple(groups) if parent == dimension else ()
                if dimension:
                    numbers.take("i", _take_int(numbers, "n"))

    def _read_nodes(self, numbers: _Numbers, section: str) -> None:
        """Read the nodes of format 4."""
        for _ in range(numbers.take("n", 4 if self.version > 4 else 2)[0]):
            dimension, _, parametric, count = self._read_block_header(numbers)
            width = 3 + dimension * bool(parametric)
            if self.version > 4:
                tags, points = numbers.take("n", count), numbers.take("d", count * width).reshape(count, width)
            else:
                rows = numbers.rows(count, width)
                tags, points = rows[:, 0].astype(np.int64), rows[:, 1:]
            self.mesh.numbers.append(tags)
            self.mesh.points.append(points[:, :3])

    def _read_elements(self, numbers: _Numbers, section: str) -> None:
        """Read the elements of format 4."""
        for _ in range(numbers.take("n", 4 if self.version > 4 else 2)[0]):
            dimension, entity, kind, count = self._read_block_header(numbers)
            width = 1 + self._node_count(kind)
            rows = numbers.take("n" if self.version > 4 else "i", count * width).reshape(count, width)
            self.mesh.blocks.append((rows[:, 1:], self.groups.get((dimension, entity), ())))
            self.meshed_surfaces |= {entity} if dimension == 2 else set()

    def _read_block_header(self, numbers: _Numbers) -> tuple[int, int, int, int]:
        """Return the dimension, entity, kind and length of a block in format 4."""
        first, second, kind = numbers.take("i", 3).tolist()
        dimension, entity = (first, second) if self.version > 4 else (second, first)
        return dimension, entity, kind, _take_int(numbers, "n")

    def _node_count(self, kind: int) -> int:
        """Return the number of nodes of Gmsh's element type ``kind``, which must be linear and not a volume."""
        if kind in _VOLUMES:
            raise InputError(f"{self.path}: the mesh has 3D elements: mesh the aquifer in plan, with 'gmsh -2'")
        if kind not in _NODES and 0 < kind < 150:
            raise InputError(
                f"{self.path}: the mesh has elements of a higher order (Gmsh's type {kind}), and cells must be linear "
                "triangles or quadrilaterals: mesh it with Mesh.ElementOrder = 1"
            )
        if kind not in _NODES:
            raise ValueError(f"there is no element of type {kind}")
        return _NODES[kind]
