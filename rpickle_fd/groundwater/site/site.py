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
from rpickle_fd.groundwater.wells.measurements import WellMeasurements
from rpickle_fd.groundwater.wells.wells import Wells, read_wells
from .aquifer_tests import log_measurements
from .coverage import check_coverage, require_heads_read
from .unusable_wells import reject_unusable_wells
from .zone_priors import ZonePrior, read_zone_priors

#: The error of a bound where none at all is stated: for a head, as a share of the range of the heads; and for a log.
HEAD_BOUND_ERROR, LOG_BOUND_ERROR = 0.01, 0.1


@dataclass(frozen=True, eq=False)
class StudySite(ConceptualModel):
    """All that was read of a site: its conceptual model, its wells and its prior.

    Attributes:
        heads, logs: the measured head and natural log of the ``field`` at each well, with the errors that are used.
        settings: the settings of the inversion, except for the prior mean, which ``zone_priors`` give.
    """

    file: SiteFile
    wells: Wells
    heads: WellMeasurements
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
    def is_measured(self) -> np.ndarray:
        """Whether each well has a head or a value of the field, or a bound on one. The others are only predicted."""
        return self.heads.is_known | self.logs.is_known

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
    heads, logs = wells.measurements("head"), log_measurements(model, wells)
    notices[:0] = [Notice(text, level="remark") for text in domain.frame.description()]
    notices += wells.notices
    if to_invert:
        is_tested = bool(logs.rows.size)
        require_heads_read(wells, specified_heads(model.aquifer.stresses), named.get("head") is False, is_tested)
        has_mean = site_file.settings.mean is not None or model.prior_zones
        if not is_tested and (settings.variance is None or not has_mean):
            raise InputError(
                f"{wells.path}: no well has a {model.field}{' other than a bound' * bool(logs.bounded.size)}, so give "
                f"the prior of its natural log in {model.path}: "
                "mean and variance under [settings], as in mean = { mean = 5, sd = 1 } and variance = 1"
            )
        zone_priors = read_zone_priors(model, site_file.settings, logs.values[logs.rows], wells.cells[logs.rows])
        check_coverage(model.grid, wells.points[~np.isnan(logs.values) | ~np.isnan(wells.head)], notices)
        if site_file.method == "rpickle" and (bounded := np.union1d(heads.bounded, logs.bounded)).size:
            raise InputError(
                f'{model.path}: method = "rpickle" cannot use the bounds at {wells.list_names(bounded)}: remove that '
                'line, or write leave_out = ["censored"] under [wells]'
            )
        levels = np.r_[heads.values, heads.bounds.ravel(), specified_heads(model.aquifer.stresses)]
        scale = np.ptp(levels[~np.isnan(levels)]) or 1.0
        heads = _with_positive_errors(wells, heads, "head_error", HEAD_BOUND_ERROR * scale, notices)
        logs = _with_positive_errors(wells, logs, f"log_{model.field}_error", LOG_BOUND_ERROR, notices)
    drawdown = DrawdownCorrection.for_wells(model, wells)
    if names := ", ".join(wells.names[k] for k in drawdown.rows):
        notices.remark(f"Thiem's drawdown of the pumping well nearby is allowed for at {names}.")
    parts: list[Any] = [*vars(model).values(), site_file, wells, heads, logs, drawdown, settings, zone_priors]
    return StudySite(*parts)


def _with_positive_errors(
    wells: Wells, data: WellMeasurements, key: str, fallback: float, notices: Notices
) -> WellMeasurements:
    """Return ``data.with_positive_errors(fallback)``, and name the wells that it changes. ``key`` sets the error."""
    completed = data.with_positive_errors(fallback)
    changed = np.flatnonzero(completed.errors > data.errors)
    if (rows := np.intersect1d(changed, data.rows)).size:
        notices.warn(
            f"{wells.path}: {key} is 0 or missing at {wells.list_names(rows)}, but not at the other wells. So that "
            f"these are not taken as exact, they get the median of the others, {completed.errors[rows[0]]:.3g}. Give "
            f"{key} under [wells] for blank cells, and a small error in place of a 0"
        )
    if (rows := np.intersect1d(changed, data.bounded)).size:
        notices.remark(
            f"A bound needs an error, so {key} is {completed.errors[rows[0]]:.3g} at {wells.list_names(rows)}."
        )
    return completed
