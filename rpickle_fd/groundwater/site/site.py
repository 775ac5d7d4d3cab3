"""A modeller's site: the site file, its mesh and its wells, checked against each other."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rpickle_fd.groundwater.aquifer.conceptual_model import Built, build_aquifer
from rpickle_fd.groundwater.aquifer.domain import Ground
from rpickle_fd.groundwater.aquifer.drawdown import Cones
from rpickle_fd.groundwater.aquifer.uncertain_values import Gauge, Uncertain
from rpickle_fd.groundwater.darcy import Aquifer
from rpickle_fd.groundwater.inputs.files import Inputs
from rpickle_fd.groundwater.inputs.sitefile import read_site_file
from rpickle_fd.groundwater.stresses import Boundary, LeakyZone, Source, given_heads
from rpickle_fd.groundwater.wells.wells import Wells, read_wells
from rpickle_fd.inference.settings import Settings
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError
from .aquifer_tests import field_of, tested_logs
from .coverage import require_heads_read, untested_ground
from .unusable_wells import unusable_wells
from .zone_priors import Guess, read_guesses


@dataclass(frozen=True, eq=False)
class Measured:
    """A value and its standard deviation for each well. The value is NaN where it was not measured."""

    values: Array
    errors: Array

    @property
    def rows(self) -> Array:
        return np.flatnonzero(~np.isnan(self.values))


@dataclass(frozen=True, eq=False)
class Site:
    """All that was read.

    Attributes:
        cells, logs: the cell of each well, and the natural log of the ``field`` there.
        settings: those of the inversion, but for the prior's mean, which is in ``guesses``.
        method, moves: the sampler and its number of moves, if the site file names them.
        notes: warnings about the input.
        outliers: whether a well that the others contradict may lose its weight.
    """

    built: Built
    wells: Wells
    cells: Array
    logs: Measured
    cones: Cones
    settings: Settings
    guesses: list[Guess]
    samples: int
    seed: int
    method: str | None
    moves: int | None
    notes: list[str]
    outliers: bool

    @property
    def path(self) -> Path:
        return self.ground.inputs.path

    @property
    def ground(self) -> Ground:
        return self.built.ground

    @property
    def aquifer(self) -> Aquifer:
        return self.built.aquifer

    @property
    def uncertain(self) -> list[Uncertain]:
        return self.built.uncertain

    @property
    def gauges(self) -> list[Gauge]:
        return self.built.gauges

    @property
    def field(self) -> str:
        """What is inverted."""
        return field_of(self.aquifer)

    @property
    def field_unit(self) -> str:
        return self.wells.units.label(1 + (self.field == "transmissivity"), True)

    @property
    def heads(self) -> Measured:
        return Measured(self.wells.head, self.wells.head_error)

    @property
    def boundaries(self) -> list[Boundary]:
        return [stress for stress in self.aquifer.stresses if isinstance(stress, Boundary)]

    @property
    def areal(self) -> list[LeakyZone | Source]:
        """Recharge and leakage."""
        stresses, pumps = self.aquifer.stresses, self.built.pumps
        return [stress for stress in stresses if isinstance(stress, LeakyZone | Source) and stress not in pumps]


def read_site(path: Path, to_invert: bool = True) -> Site:
    """Unless it is ``to_invert``, it needs no wells and no prior."""
    inputs = Inputs(path)
    content = read_site_file(inputs)
    if to_invert and not content["wells"]:
        raise InputError(f"{path}: 'wells' is missing")
    try:
        settings = Settings().replace(**content["settings"] | {"mean": None})
    except (InputError, TypeError, ValueError) as error:
        raise InputError(f"{path}, [settings]: {error}") from None
    try:
        return _site(inputs, content, settings, to_invert)
    except InputError as error:  # What is odd about the files may be the cause.
        raise InputError("\nwarning: ".join([str(error), *inputs.notes])) from None


def read_aquifer(path: Path) -> Aquifer:
    """The site without its wells, and with the mean of each uncertain value."""
    inputs = Inputs(path)
    return build_aquifer(inputs, read_site_file(inputs)).aquifer


def _site(inputs: Inputs, content: dict[str, Any], settings: Settings, to_invert: bool) -> Site:
    built = build_aquifer(inputs, content)
    aquifer, field, options = built.aquifer, field_of(built.aquifer), content["wells"]
    outliers = options.get("outliers", True)
    wells = _wells(built, options)
    cells = aquifer.grid.containing(wells.points)
    logs = Measured(*tested_logs(aquifer, wells, cells))
    notes, guesses = inputs.notes + wells.notes, []
    if to_invert:
        given = given_heads(aquifer.stresses)
        require_heads_read(wells, given, options.get("columns", {}).get("head") is False, bool(logs.rows.size))
        has_mean = "mean" in content["settings"] or bool(built.units)
        if not logs.rows.size and (settings.variance is None or not has_mean):
            ignored = "".join(f"\nwarning: {note}" for note in wells.notes if "is ignored" in note)
            raise InputError(
                f"{wells.path}: no well has a {field}, so give the prior of its natural log in {inputs.path}: mean and "
                f"variance under [settings], as in mean = {{ mean = 5, sd = 1 }} and variance = 1{ignored}"
            )
        guesses = read_guesses(built, content["settings"], field, logs.values[logs.rows], cells[logs.rows])
        notes += untested_ground(aquifer.grid, wells.points[~np.isnan(logs.values) | ~np.isnan(wells.head)])
    run = content.get("samples", 500), content.get("seed", 0), content.get("method"), content.get("moves")
    return Site(built, wells, cells, logs, Cones.of(built, wells, cells), settings, guesses, *run, notes, outliers)


def _wells(built: Built, options: dict[str, Any]) -> Wells:
    ground = built.ground
    if not options:
        return Wells.none(ground.inputs.path, ground.units)
    wells = read_wells(
        ground.inputs.file(options["file"]),
        units=ground.units,
        with_conductivity=field_of(built.aquifer) == "conductivity",
        frame=ground.frame,
        grid=ground.grid,
        outline=ground.outline,
        faults_of=lambda wells: unusable_wells(built, wells),
        positions=ground.inputs.choice(options.get("positions")),
        **{key: value for key, value in options.items() if key not in ("file", "positions")},
    )
    ground.inputs.require_same_units(wells.units, wells.path)
    return wells
