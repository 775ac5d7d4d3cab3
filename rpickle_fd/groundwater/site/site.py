"""Reads a modeller's site: the site file, its mesh and its wells, checked against each other."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rpickle_fd import InputError, Settings
from rpickle_fd.groundwater.aquifer.conceptual_model import ConceptualModel, build_conceptual_model
from rpickle_fd.groundwater.aquifer.drawdown import DrawdownCorrection
from rpickle_fd.groundwater.inputs.files import InputFiles
from rpickle_fd.groundwater.inputs.notices import Notice, Notices
from rpickle_fd.groundwater.inputs.schema import SiteFile
from rpickle_fd.groundwater.inputs.sitefile import read_site_file
from rpickle_fd.groundwater.stresses import Boundary, LeakyZone, Source, specified_heads
from rpickle_fd.groundwater.tables.rows import read_rows
from rpickle_fd.groundwater.wells.wells import Wells, read_wells
from .aquifer_tests import log_measurements
from .coverage import check_coverage, require_heads_read
from .unusable_wells import reject_unusable_wells
from .zone_priors import ZonePrior, read_zone_priors


@dataclass(frozen=True, eq=False)
class WellMeasurements:
    """A value and its standard deviation for each well. The value is NaN where it was not measured."""

    values: np.ndarray
    errors: np.ndarray

    @property
    def rows(self) -> np.ndarray:
        """The indices of the wells that have a measurement."""
        return np.flatnonzero(~np.isnan(self.values))


@dataclass(frozen=True, eq=False)
class StudySite(ConceptualModel):
    """All that was read of a site: its conceptual model, its wells and its prior.

    Attributes:
        logs: the measured natural log of the ``field`` at each well.
        settings: the settings of the inversion, except for the prior mean, which ``zone_priors`` give.
    """

    file: SiteFile
    wells: Wells
    logs: WellMeasurements
    drawdown: DrawdownCorrection
    settings: Settings
    zone_priors: list[ZonePrior]

    @property
    def notices(self) -> Notices:
        """The warnings and remarks about the site's input."""
        return self.domain.inputs.notices

    @property
    def field_unit(self) -> str:
        """The unit of the ``field`` in brackets, to follow its name, if the site's units are known."""
        return self.wells.units.label(1 + (self.field == "transmissivity"), True)

    @property
    def heads(self) -> WellMeasurements:
        """The measured head of each well."""
        return WellMeasurements(self.wells.head, self.wells.head_error)

    @property
    def is_measured(self) -> np.ndarray:
        """Whether each well has a head or a value of the field. The others are only predicted."""
        return ~np.isnan(self.wells.head) | ~np.isnan(self.logs.values)

    @property
    def boundaries(self) -> list[Boundary]:
        return [stress for stress in self.aquifer.stresses if isinstance(stress, Boundary)]

    @property
    def areal(self) -> list[LeakyZone | Source]:
        """The stresses that act over areas: recharge and leakage."""
        return [each for each in self.aquifer.stresses if not isinstance(each, Boundary) and each not in self.pumps]


def read_site(path: Path, to_invert: bool = True) -> StudySite:
    """Read the site file at ``path``, and all the files that it names.

    Only a site ``to_invert`` needs wells and a prior.
    """
    inputs = InputFiles(path)
    site_file = read_site_file(inputs)
    if to_invert and site_file.wells is None:
        raise InputError(f"{path}: 'wells' is missing")
    try:
        settings = Settings(**site_file.settings.given() | {"mean": None})
    except (TypeError, ValueError) as error:
        raise InputError(f"{path}, [settings]: {error}") from None
    try:
        return _build_site(build_conceptual_model(inputs, site_file), site_file, settings, to_invert)
    except InputError as error:  # What is odd about the files may be the cause.
        raise InputError("\nwarning: ".join([str(error), *inputs.notices.warnings])) from None


def _build_site(model: ConceptualModel, site_file: SiteFile, settings: Settings, to_invert: bool) -> StudySite:
    """Add the wells to a conceptual model. If the site is ``to_invert``, check that its data and prior suffice."""
    domain, options, notices = model.domain, site_file.wells, model.domain.inputs.notices
    wells, named, zone_priors = Wells.none(model.path, domain.units), {}, []
    if options is not None:
        named = options.columns.given()
        rows = read_rows(domain.inputs, options, named, domain.frame, domain.units, model.field == "conductivity")
        wells = read_wells(rows, model.grid, domain.outline, partial(reject_unusable_wells, model))
    logs = WellMeasurements(*log_measurements(model, wells))
    notices[:0] = [Notice(text, level="remark") for text in domain.frame.description()]
    notices += wells.notices
    if to_invert:
        is_tested = bool(logs.rows.size)
        require_heads_read(wells, specified_heads(model.aquifer.stresses), named.get("head") is False, is_tested)
        has_mean = site_file.settings.mean is not None or model.prior_zones
        if not is_tested and (settings.variance is None or not has_mean):
            raise InputError(
                f"{wells.path}: no well has a {model.field}, so give the prior of its natural log in {model.path}: "
                "mean and variance under [settings], as in mean = { mean = 5, sd = 1 } and variance = 1"
            )
        zone_priors = read_zone_priors(model, site_file.settings, logs.values[logs.rows], wells.cells[logs.rows])
        check_coverage(model.grid, wells.points[~np.isnan(logs.values) | ~np.isnan(wells.head)], notices)
    drawdown = DrawdownCorrection.for_wells(model, wells)
    if names := ", ".join(wells.names[k] for k in drawdown.rows):
        notices.remark(f"Thiem's drawdown of the pumping well nearby is allowed for at {names}.")
    parts: list[Any] = [*vars(model).values(), site_file, wells, logs, drawdown, settings, zone_priors]
    return StudySite(*parts)
