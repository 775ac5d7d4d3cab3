"""One self-contained HTML page about a site's run, from ``report.html.j2`` and ``report.css``."""

import base64
import os
from collections.abc import Mapping, Sequence
from typing import Any

import jinja2
import numpy as np

from rpickle_fd import Posterior
from rpickle_fd.groundwater.formatting import number_text, range_text, round_to_sd
from rpickle_fd.groundwater.inputs.text import printable
from rpickle_fd.groundwater.site.site import StudySite
from rpickle_fd.groundwater.site.summary import (
    aquifer_text,
    bound_lines,
    stress_text,
    well_counts_text,
    zone_prior_text,
)
from rpickle_fd.groundwater.stresses import HeadCondition
from rpickle_fd.groundwater.wells.bounds import bounds_text
from rpickle_fd.tools import versions
from .exports import Columns
from .predictions import Predictions
from .samples import SampleQuantities, WaterBudget, value_table
from .terminology import bearing
from .verdict import Verdict

#: The rows of a table. The first has the headings.
TableRows = list[Sequence[Any]]


def render_report(
    site: StudySite,
    posterior: Posterior,
    verdict: Verdict,
    predicted: Mapping[str, Predictions],
    wells: Columns,
    samples: SampleQuantities,
    files: Mapping[str, bytes],
) -> str:
    """Return the HTML of the report.

    ``predicted`` has the heads and the field's logs by their labels. The PNG images among the ``files`` are embedded.
    """
    loader = jinja2.PackageLoader(__name__.rpartition(".")[0], "")
    jinja = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, finalize=_display)
    jinja.filters.update(number=number_text, range=range_text, file_name=_file_name)
    budget, entering = samples.budget, samples.budget.entering.sum(axis=1).mean()
    checksums = {os.path.relpath(path, site.path.parent): each for path, each in site.domain.inputs.checksums.items()}
    return jinja.get_template("report.html.j2").render(
        site=site,
        posterior=posterior,
        verdict=verdict,
        predicted=predicted,
        images={name: base64.b64encode(content).decode() for name, content in files.items() if name.endswith(".png")},
        well_counts=well_counts_text(site),
        aquifer=aquifer_text(site),
        bounds=bound_lines(site),
        imbalance=entering and max(np.abs(budget.flows.sum(axis=1)).mean() / entering, 1e-4),
        values=values_table(site, samples.values) if site.uncertain else None,
        budget=budget_table(site, budget),
        prior=prior_table(site, posterior.settings),
        wells=wells_table(site, wells),
        checksums=checksums,
        versions=versions(),
    )


def _file_name(name: str) -> str:
    """Return a file's name as text, taking it for UTF-8 where the locale cannot spell it."""
    return os.fsencode(name).decode(errors="replace")


def _display(value: Any) -> Any:
    """Return the text for a value in the template, which Jinja then escapes. Markup from a macro passes unchanged."""
    if hasattr(value, "__html__"):
        return value
    if isinstance(value, list):
        return ", ".join(map(_display, value))
    if not isinstance(value, float):
        return "\n".join(map(printable, str(value).split("\n")))
    if np.isnan(value):
        return ""
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.{3 + (value >= 10)}g}"


def values_table(site: StudySite, samples: np.ndarray) -> TableRows:
    """Return the prior and the posterior of each uncertain value, of which ``samples`` has a column each."""
    units = [each.suffix(site.wells.units).strip() for each in site.uncertain]
    columns = value_table(site.uncertain, samples).values()
    rows: TableRows = [("value", "given", "inferred", "95% interval", "unit" * any(units))]
    for name, given, given_std, mean, std, low, high, unit in zip(*columns, units, strict=True):
        mean, low, high, std = (round_to_sd(each, std) for each in (mean, low, high, std))
        rows.append((name, f"{given:.6g} ± {given_std:.3g}", f"{mean} ± {std}", f"{low} to {high}", unit))
    return rows


def budget_table(site: StudySite, budget: WaterBudget) -> TableRows:
    """Return the water budget, with each flow rounded to its uncertainty."""
    columns, unit = budget.table(), site.wells.units.label(3, True)
    uncertain = [each.stress for each in site.uncertain]
    computed = [stress for stress in budget.stresses if isinstance(stress, HeadCondition) or stress in uncertain]
    measured = {each.stress: f"{-each.discharge:.6g} ± {each.sd:.3g}" for each in site.discharges}

    rows = []
    for index, stress in enumerate(budget.stresses):
        names = ("gross_inflow", "gross_outflow", "inflow_mean", "inflow_low", "inflow_high")
        *means, low, high = (budget.text(columns[name][index], columns["inflow_std"][index]) for name in names)
        interval = "fixed by the others" if len(computed) == 1 else f"{low} to {high}"
        cells = [stress.name, stress_text(stress) + ", uncertain" * (stress in uncertain), *means]
        rows.append([*cells, interval if stress in computed else "given", *[measured.get(stress, "")] * bool(measured)])
    totals = [each.sum(axis=1) for each in (budget.entering, budget.leaving)]
    rows.append(["total", "", *(budget.text(each.mean(), each.std()) for each in totals), *[""] * (2 + bool(measured))])
    header = ["boundary or source", "given as", f"in{unit}", f"out{unit}", f"net inflow{unit}", "95% interval"]
    return [header + ["measured"] * bool(measured), *rows]


def wells_table(site: StudySite, wells: Columns) -> TableRows:
    """Return the main columns of ``wells.csv``, rounded to their uncertainty. Empty columns are left out."""
    field = site.field
    columns = {
        "name": "well",
        "head_readings": "readings",
        "head_measured": f"head{site.wells.units.label(1)}, measured",
        "head_bounds": f"head{site.wells.units.label(1)}, bound",
        "head_predicted": "predicted",
        "head_predictive_std": "± sd",
        "head_held_out": "held out",
        f"{field}_measured": f"{field}{site.field_unit}, measured",
        f"{field}_bounds": f"{field}{site.field_unit}, bound",
        f"{field}_predicted": "predicted",
        f"log_{field}_predictive_std": "± sd of its log",
    }
    medians = zip(wells[f"{field}_predicted"], wells[f"log_{field}_predictive_std"], strict=True)
    wells = {
        **wells,
        "head_bounds": np.array(list(map(bounds_text, site.heads.bounds))),
        f"{field}_bounds": np.array([bounds_text(limits, 4) for limits in np.exp(site.logs.bounds)]),
        f"{field}_predicted": np.array([round_to_sd(median, median * sd) for median, sd in medians]),
        f"log_{field}_predictive_std": np.array(list(map(number_text, wells[f"log_{field}_predictive_std"]))),
    }
    shown = {name: label for name, label in columns.items() if any(value == value != "" for value in wells[name])}
    if wells["head_readings"].max() <= 1:
        del shown["head_readings"]
    decimals = int(np.clip(1 - np.floor(np.log10(np.median(wells["head_predictive_std"]) or 1.0)), 1, 6))
    cells = [
        [f"{value:.{decimals}f}" * bool(value == value) for value in wells[name]]
        if name.startswith("head") and name not in ("head_readings", "head_bounds")
        else wells[name]
        for name in shown
    ]
    return [list(shown.values()), *zip(*cells, strict=True)]


def prior_table(site: StudySite, settings: Mapping[str, Any]) -> TableRows:
    """Return every part of the field's prior, from the posterior's ``settings``, and how it was chosen."""
    length, unit = site.wells.units.label(1), site.field_unit

    def origin(name: str) -> str:
        return "from the data" if name in settings["chosen_from_data"] else "in the site file"

    def with_median(text: str, mean: float) -> str:
        return f"{text}: a {site.field} of {number_text(np.exp(mean))}{unit.replace('(', '').replace(')', '')}"

    rows: TableRows = [("", "value", "chosen")]
    for zone in site.zone_priors:
        text = with_median(zone_prior_text(zone) + f", with an sd of {zone.sd:.3g}" * (not zone.given), zone.mean)
        rows.append((f"mean in {zone.name}", text, "in the site file" if zone.given else "from the data"))
    if not site.zone_priors:
        rows.append(("mean", with_median(f"{settings['mean']:.3g}", settings["mean"]), origin("mean")))
        if settings.get("mean_variance"):
            rows.append(("variance of that mean", number_text(settings["mean_variance"]), "as the field's"))
    names = {"variance": "variance", "smoothness": "Matérn smoothness", "length": f"correlation length{length}"}
    for name, label in names.items():
        if (value := settings.get(name)) is not None:
            is_fitted = name in settings["chosen_from_data"]
            rows.append((label, list(map(number_text, np.ravel(value))) if is_fitted else value, origin(name)))
    if settings.get("axes"):
        bearings = [round(bearing(east, north)) for east, north in np.transpose(settings["axes"])]
        rows.append(("direction of each length, in degrees clockwise from the y axis", bearings, "from the data"))
    if settings.get("fine_variance") is not None:
        rows.append(("added variance from cell to cell", number_text(settings["fine_variance"]), "from the data"))
    if settings.get("fine_variance"):
        rows.append((f"its correlation length{length}", number_text(settings["fine_length"]), "from the mesh"))
    if site.settings.parameter_modes is not None:
        rows.append(("number of patterns that are kept", settings["parameter_modes"], "in the site file"))
    return rows
