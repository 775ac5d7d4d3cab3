"""The keys of ``site.toml`` and their types, as pydantic models.

The string in an ``Annotated`` type says in an error message what was expected.
"""

import dataclasses
import datetime
import re
from datetime import date
from functools import partial
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, create_model, model_validator

from rpickle_fd import Settings
from .headings import POSITIONS, WELL_COLUMNS
from .units import LENGTHS, TIMES, unit_symbol

Number = Annotated[float, Field(gt=-1e30, lt=1e30), "a number"]
Positive = Annotated[float, Field(gt=0, lt=1e30), "a positive number"]
NonNegative = Annotated[float, Field(ge=0, lt=1e30), "a number, 0 or more"]
Count = Annotated[int, Field(ge=1), "a whole number, 1 or more"]
Text = Annotated[str, Field(pattern=r"\S"), "text in quotes"]
Attribute = Annotated[Text, "a heading or an attribute of the file"]
Heading = Annotated[Text | Annotated[bool, Field(le=False)], "a heading of the table, or false"]
XY = Annotated[list[Number], Field(min_length=2, max_length=2)]
XYValue = Annotated[list[Number], Field(min_length=3, max_length=3)]
Cell = str | int | Number
Filter = Annotated[dict[str, Cell | list[Cell]], Field(min_length=1), '{ heading = ["a value to keep", ...] }']
Period = Annotated[
    list[Cell | date | datetime.datetime],
    Field(min_length=2, max_length=2),
    "the first and the last date, as in [2021-01-01, 2021-12-31]",
]


class TomlTable(BaseModel):
    """A table of the site file. Its values are never coerced, and an unknown key is an error.

    Attributes:
        required: groups of keys, of each of which one must be given.
        exclusive: pairs of keys that cannot both be given.
        companions: keys, each with another that it needs.
    """

    model_config = ConfigDict(strict=True, extra="forbid", frozen=True)
    required: ClassVar[list[tuple[str, ...]]] = []
    exclusive: ClassVar[list[tuple[str, str]]] = []
    companions: ClassVar[dict[str, str]] = {}

    def given(self) -> dict[str, Any]:
        """Return the keys that the site file gives, with their values."""
        return {key: value for key, value in self if key in self.model_fields_set}

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        """Refuse a set of keys that breaks ``companions``, ``required`` or ``exclusive``."""
        keys = self.model_fields_set
        for key, needed in self.companions.items():
            if key in keys and needed not in keys:
                raise ValueError(f"a {key} needs a {needed}")
        for first, *others in self.required:
            if not keys & {first, *others}:
                raise ValueError(f"'{first}' is missing" + "".join(f", or else '{key}'" for key in others))
        for first, second in self.exclusive:
            if {first, second} <= keys:
                raise ValueError(f"give '{first}' or '{second}', but not both")
        return self


class FileChoice(TomlTable):
    """A file, the keys that pick features in it if it is a GIS file, and a ``crs`` that overrules the file's own."""

    file: Text = ""
    layer: Text | None = None
    tag: Annotated[int | str, "a number or a name"] | None = None
    tag_attribute: Text | None = None
    crs: Text | None = None


class FileReference(FileChoice):
    """A file that is written as its name, or as ``{ file = ... }``."""

    required = [("file",)]

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: Any) -> Any:
        """Take a string for the name of the file, unless it is a number in quotes."""
        return {"file": value} if isinstance(value, str) and not re.fullmatch(r"[-+.,\deE\s]*", value) else value


class PositionsFile(FileReference):
    """The second table of wells, which has their positions. ``name`` is the heading of the wells' names in it."""

    name: Text | None = None
    encoding: Text | None = None


class ValueFile(FileReference):
    """A raster, a GIS file or a table with a value that varies in space."""

    attribute: Text | None = None
    band: Count | None = None
    unit: Text | None = None


AlongLine = Number | Annotated[list[XYValue], Field(min_length=2), "two or more [x, y, value]"] | ValueFile
OverArea = Number | Annotated[list[XYValue], Field(min_length=3), "three or more [x, y, value]"] | ValueFile


class MeanAndSd(TomlTable):
    """A number with its standard deviation, written as ``{ mean = ..., sd = ... }``."""

    mean: Number
    sd: NonNegative


class DischargeData(MeanAndSd):
    """A measured discharge, whose error cannot be zero."""

    sd: Positive


class MaybeUncertain(TomlTable):
    """A value that is written as ``{ mean = ..., sd = ... }``, or plainly, and then has an sd of 0."""

    mean: Any
    sd: NonNegative

    @model_validator(mode="before")
    @classmethod
    def _from_plain_value(cls, value: Any) -> Any:
        """Take a value that has no ``mean`` of its own for an exact mean."""
        return value if isinstance(value, dict) and "mean" in value else {"mean": value, "sd": 0}


class UncertainNumber(MaybeUncertain):
    """A number that may be uncertain."""

    mean: Number


class UncertainPositive(MaybeUncertain):
    """A positive number that may be uncertain."""

    mean: Positive


class UncertainAlongLine(MaybeUncertain):
    """A value along a boundary that may be uncertain, by one common shift."""

    mean: AlongLine


class UncertainOverArea(MaybeUncertain):
    """A value over an area that may be uncertain, by one number for the whole area."""

    mean: OverArea


class UncertainRate(MaybeUncertain):
    """A pumping rate, or the heading of a column of them, that may be uncertain."""

    mean: Number | Attribute


def _optional_keys(name: str, types: dict[str, Any]) -> Any:
    """Return the model of a table whose keys are listed elsewhere, and are all optional."""
    fields: Any = {key: (kind | None, None) for key, kind in types.items()}
    return create_model(name, __base__=TomlTable, __module__=__name__, **fields)


def _unit_type(known: dict[str, tuple[float, str]]) -> Any:
    """Return the type of a unit in any of its ``known`` spellings, which is stored as its symbol."""
    symbol = BeforeValidator(partial(unit_symbol, known=known))
    return Annotated[Literal[tuple(known)], symbol, f"one of {', '.join(known)}"]


WellHeadings: Any = _optional_keys("WellHeadings", dict.fromkeys(WELL_COLUMNS, Heading))
PumpingHeadings: Any = _optional_keys("PumpingHeadings", dict.fromkeys((*POSITIONS, "date", "end", "unit"), Heading))
UnitsSection: Any = _optional_keys("UnitsSection", {"length": _unit_type(LENGTHS), "time": _unit_type(TIMES)})
_SETTINGS = {setting.name: Any for setting in dataclasses.fields(Settings)}  # Settings checks their values itself.
SettingsSection: Any = _optional_keys("SettingsSection", _SETTINGS | {"mean": Number | MeanAndSd})


class TableSection(FileChoice):
    """The keys that say how a table of observation wells or of pumping wells is read."""

    heading: ClassVar[str]
    encoding: Text | None = None
    decimal: Literal[".", ","] | None = None
    positions: PositionsFile | None = None
    columns: Any = None
    only: Filter = {}
    period: Period | None = None
    date_format: Text | None = None
    leave_out: list[Any] = []


class WellsSection(TableSection):
    """The section ``[wells]``. Its errors apply to the wells that have none in the table."""

    heading = "[wells]"
    required = [("file",)]
    columns: WellHeadings = WellHeadings()
    head_error: NonNegative = 0.0
    log_transmissivity_error: NonNegative | None = None
    log_conductivity_error: NonNegative | None = None
    outliers: Annotated[bool, "true or false"] = True
    weights: Literal["inverse error", "relative", "zero only"] | None = None
    leave_out: list[Literal["dry", "censored", "unreadable", "outside", "nested", "pumped", "below base"]] = []


class PumpingSection(TableSection):
    """A ``[[pumping]]``: one well, or a file of wells.

    With a file, text in ``name``, ``rate`` or ``radius`` is the heading of a column.
    """

    heading = "[[pumping]]"
    required = [("x", "file"), ("y", "file")]
    exclusive = [("file", "x"), ("file", "y")]
    columns: PumpingHeadings = PumpingHeadings()
    name: Text | None = None
    x: Number | None = None
    y: Number | None = None
    rate: UncertainRate
    radius: Positive | Attribute | None = None
    leave_out: list[Literal["unreadable", "outside"]] = []
    positive: Literal["extraction", "injection"] | None = None
    combine: Literal["sum", "mean"] | None = None
    interval: Literal["day", "month", "year"] | None = None
    missing: Literal["zero", "mean"] | None = None


class BoundarySection(FileChoice):
    """A ``[[boundary]]``: where it is, and its head or its inflow."""

    required = [("tag", "file", "line"), ("head", "inflow")]
    exclusive = [("file", "line"), ("head", "inflow")]
    companions = {"conductance": "head", "bottom": "conductance"}
    name: Text | None = None
    line: Annotated[list[XY], Field(min_length=2), "2 or more [x, y]"] | None = None
    head: UncertainAlongLine | None = None
    inflow: UncertainNumber | None = None
    conductance: UncertainPositive | None = None
    bottom: AlongLine | None = None
    discharge: DischargeData | None = None


class ArealValues(TomlTable):
    """The values that the top of the site file gives for the whole aquifer, and that a zone may override."""

    recharge: UncertainOverArea | None = None
    thickness: OverArea | None = None
    base: OverArea | None = None


class ZoneSection(FileChoice, ArealValues):
    """A ``[[zone]]``: where it is, and the values that hold in it."""

    required = [("tag", "file", "polygon"), ("recharge", "thickness", "base", "mean", "leakance")]
    exclusive = [("file", "polygon")]
    companions = {"leakance": "head", "head": "leakance", "discharge": "leakance"}
    name: Text | None = None
    polygon: Annotated[list[XY], Field(min_length=3), "3 or more [x, y]"] | None = None
    mean: Number | MeanAndSd | Literal["measured"] | None = None
    head: UncertainOverArea | None = None
    leakance: UncertainPositive | None = None
    discharge: DischargeData | None = None


class SiteFile(ArealValues):
    """The whole site file."""

    required = [("mesh", "outline")]
    exclusive = [("mesh", "outline")]
    mesh: Text = ""
    outline: FileReference | None = None
    cell_size: Positive | None = None
    crs: Text | None = None
    encoding: Text | None = None
    samples: Count = 500
    seed: Annotated[int, Field(ge=0), "a whole number, 0 or more"] = 0
    method: Literal["corrected", "rpickle"] | None = None
    moves: Count | None = None
    land_surface: OverArea | None = None
    units: UnitsSection = UnitsSection()
    settings: SettingsSection = SettingsSection()
    wells: WellsSection | None = None
    boundary: list[BoundarySection] = []
    zone: list[ZoneSection] = []
    pumping: list[PumpingSection] = []
