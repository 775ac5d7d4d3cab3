"""A modeller's site: the site file, its mesh and its wells, checked against each other."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rpickle_fd.groundwater.aquifer.conceptual_model import ConceptualModel, build_conceptual_model
from rpickle_fd.groundwater.aquifer.domain import Domain
from rpickle_fd.groundwater.aquifer.drawdown import DrawdownCorrection
from rpickle_fd.groundwater.aquifer.uncertain_values import MeasuredDischarge, UncertainValue
from rpickle_fd.groundwater.darcy import Aquifer
from rpickle_fd.groundwater.inputs.files import InputFiles
from rpickle_fd.groundwater.inputs.sitefile import read_site_file
from rpickle_fd.groundwater.stresses import Boundary, LeakyZone, Source, specified_heads
from rpickle_fd.groundwater.wells.wells import Wells, read_wells
from rpickle_fd.inference.settings import Settings
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError
from .aquifer_tests import inverted_quantity, log_measurements
from .coverage import coverage_warnings, require_heads_read
from .unusable_wells import reject_unusable_wells
from .zone_priors import ZonePrior, read_zone_priors


@dataclass(frozen=True, eq=False)
class WellMeasurements:
    """A value and its standard deviation for each well. The value is NaN where it was not measured."""

    values: Array
    errors: Array

    @property
    def rows(self) -> Array:
        return np.flatnonzero(~np.isnan(self.values))


@dataclass(frozen=True, eq=False)
class StudySite:
    """All that was read.

    Attributes:
        cells, logs: the cell of each well, and the natural log of the ``field`` there.
        settings: those of the inversion, but for the prior's mean, which is in ``zone_priors``.
        method, moves: the sampler and its number of moves, if the site file names them.
        notes: warnings about the input.
        outliers: whether a well that the others contradict may lose its weight.
    """

    conceptual_model: ConceptualModel
    wells: Wells
    cells: Array
    logs: WellMeasurements
    drawdown: DrawdownCorrection
    settings: Settings
    zone_priors: list[ZonePrior]
    samples: int
    seed: int
    method: str | None
    moves: int | None
    notes: list[str]
    outliers: bool

    @property
    def path(self) -> Path:
        return self.domain.inputs.path

    @property
    def domain(self) -> Domain:
        return self.conceptual_model.domain

    @property
    def aquifer(self) -> Aquifer:
        return self.conceptual_model.aquifer

    @property
    def uncertain(self) -> list[UncertainValue]:
        return self.conceptual_model.uncertain

    @property
    def discharges(self) -> list[MeasuredDischarge]:
        return self.conceptual_model.discharges

    @property
    def field(self) -> str:
        """What is inverted."""
        return inverted_quantity(self.aquifer)

    @property
    def field_unit(self) -> str:
        return self.wells.units.label(1 + (self.field == "transmissivity"), True)

    @property
    def heads(self) -> WellMeasurements:
        return WellMeasurements(self.wells.head, self.wells.head_error)

    @property
    def boundaries(self) -> list[Boundary]:
        return [stress for stress in self.aquifer.stresses if isinstance(stress, Boundary)]

    @property
    def areal(self) -> list[LeakyZone | Source]:
        """Recharge and leakage."""
        stresses, pumps = self.aquifer.stresses, self.conceptual_model.pumps
        return [stress for stress in stresses if isinstance(stress, LeakyZone | Source) and stress not in pumps]


def read_site(path: Path, to_invert: bool = True) -> StudySite:
    """Unless it is ``to_invert``, it needs no wells and no prior."""
    inputs = InputFiles(path)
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
    inputs = InputFiles(path)
    return build_conceptual_model(inputs, read_site_file(inputs)).aquifer


def _site(inputs: InputFiles, content: dict[str, Any], settings: Settings, to_invert: bool) -> StudySite:
    model = build_conceptual_model(inputs, content)
    aquifer, field, options = model.aquifer, inverted_quantity(model.aquifer), content["wells"]
    outliers = options.get("outliers", True)
    wells = _wells(model, options)
    cells = aquifer.grid.containing(wells.points)
    logs = WellMeasurements(*log_measurements(aquifer, wells, cells))
    notes, zone_priors = inputs.notes + wells.notes, []
    if to_invert:
        given = specified_heads(aquifer.stresses)
        require_heads_read(wells, given, options.get("columns", {}).get("head") is False, bool(logs.rows.size))
        has_mean = "mean" in content["settings"] or bool(model.prior_zones)
        if not logs.rows.size and (settings.variance is None or not has_mean):
            ignored = "".join(f"\nwarning: {note}" for note in wells.notes if "is ignored" in note)
            raise InputError(
                f"{wells.path}: no well has a {field}, so give the prior of its natural log in {inputs.path}: mean and "
                f"variance under [settings], as in mean = {{ mean = 5, sd = 1 }} and variance = 1{ignored}"
            )
        zone_priors = read_zone_priors(model, content["settings"], field, logs.values[logs.rows], cells[logs.rows])
        notes += coverage_warnings(aquifer.grid, wells.points[~np.isnan(logs.values) | ~np.isnan(wells.head)])
    run = content.get("samples", 500), content.get("seed", 0), content.get("method"), content.get("moves")
    return StudySite(
        model,
        wells,
        cells,
        logs,
        DrawdownCorrection.for_wells(model, wells, cells),
        settings,
        zone_priors,
        *run,
        notes,
        outliers,
    )


def _wells(model: ConceptualModel, options: dict[str, Any]) -> Wells:
    domain = model.domain
    if not options:
        return Wells.none(domain.inputs.path, domain.units)
    wells = read_wells(
        domain.inputs.file(options["file"]),
        units=domain.units,
        with_conductivity=inverted_quantity(model.aquifer) == "conductivity",
        frame=domain.frame,
        grid=domain.grid,
        outline=domain.outline,
        reject_more=lambda wells: reject_unusable_wells(model, wells),
        positions=domain.inputs.choice(options.get("positions")),
        **{key: value for key, value in options.items() if key not in ("file", "positions")},
    )
    domain.inputs.require_same_units(wells.units, wells.path)
    return wells
