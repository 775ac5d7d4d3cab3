"""The files that a site is read from."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from rpickle_fd import InputError
from .notices import Notices
from .text import file_checksum
from .units import SiteUnits

#: The files beside a shapefile or a raster that change what it means.
_SIDECARS = (".shx", ".dbf", ".prj", ".cpg", ".tfw", ".hdr")


@dataclass(eq=False)
class InputFiles:
    """The files of a site, and the ``notices`` that arise in reading them.

    ``path`` is the site file. ``checksums`` has the SHA-256 of each file, as it was when it was read.
    """

    path: Path
    notices: Notices = field(default_factory=Notices)
    checksums: dict[Path, str] = field(default_factory=dict)
    _units: dict[str, tuple[str, Path]] = field(default_factory=dict)

    def file(self, name: str) -> Path:
        """Return the path of a file that the site file names, and record its checksum.

        Where the locale cannot spell the name, it is taken to be in UTF-8.
        """
        try:
            os.fsencode(name)
        except UnicodeError:
            name = os.fsdecode(name.encode())
        return self.record(self.path.parent / Path(name.strip().replace("\\", "/")).expanduser())

    def record(self, path: Path) -> Path:
        """Store the checksums of a file and of its sidecar files, and return its path."""
        for each in (path, *_sidecar_files(path)):
            if each not in self.checksums:
                self.checksums[each] = file_checksum(each)
        return path

    def require_same_units(self, units: SiteUnits, path: Path) -> None:
        """Refuse a table whose ``units`` differ from those of an earlier table.

        Where the site file gives no units, those of a table's headings stand for them, so the tables must agree.
        """
        for kind, unit in vars(units).items():
            first, other = self._units.setdefault(kind, (unit, path)) if unit else (None, path)
            if first != unit:
                remedy = f"say which unit of {kind} the site file uses, under [units]"
                raise InputError(f"{path} is in {unit} and {other} in {first}: {remedy}")


def _sidecar_files(path: Path) -> list[Path]:
    """Return the files beside a shapefile or a raster that belong to it."""
    if path.suffix.lower() not in (".shp", ".asc", ".tif", ".tiff", ".bil", ".flt"):
        return []
    suffixes = _SIDECARS if path.suffix.lower() == ".shp" else _SIDECARS[2:]
    beside = [path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix) for suffix in suffixes]
    return [each for each in (*beside, path.with_name(f"{path.name}.aux.xml")) if each.is_file()]
