"""The tables of the report."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from rpickle_fd.groundwater.formatting import number_text, range_text, round_to_sd
from rpickle_fd.groundwater.site.site import StudySite
from rpickle_fd.groundwater.site.summary import stress_text, zone_prior_text
from rpickle_fd.groundwater.stresses import HeadCondition
from rpickle_fd.runtime.arrays import Array
from .markup import table
from .predictions import FitStatistics, Predictions
from .samples import WaterBudget
from .terminology import bearing


def values_table(site: StudySite, values: Mapping[str, Array]) -> str:
    def row(name: str, given: float, given_std: float, mean: float, std: float, low: float, high: float) -> list[str]:
        interval = f"{round_to_sd(low, std)} to {round_to_sd(high, std)}"
        return [name, f"{given:.6g} ± {given_std:.3g}", f"{round_to_sd(mean, std)} ± {round_to_sd(std, std)}", interval]

    units = [each.suffix(site.wells.units).strip() for each in site.uncertain]
    rows = [[*row(*entries), unit] for unit, *entries in zip(units, *values.values(), strict=True)]
    return table(("value", "given", "inferred", "95% interval", "unit" * any(units)), rows)


def budget_table(site: StudySite, budget: WaterBudget) -> str:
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
    return table(header + ["measured"] * bool(measured), rows)


def fit_table(site: StudySite, heads: Predictions, logs: Predictions) -> str:
    quantities = {"head" + site.wells.units.label(1): heads, f"ln {site.field}": logs}
    fits = [
        (f"{name}, {how}", FitStatistics.between(modelled, each.measured))
        for name, each in quantities.items()
        for how, modelled in (("fitted", each.mean), ("held out", each.held_out))
    ]
    header = ("", "measurements", "mean error", "mean absolute error", "RMS error", "scaled RMS")
    return table(header, [[name, *fit.cells()] for name, fit in fits if fit])


def wells_table(site: StudySite, wells: Mapping[str, Array]) -> str:
    field = site.field
    columns = {
        "name": "well",
        "head_readings": "readings",
        "head_measured": f"head{site.wells.units.label(1)}, measured",
        "head_predicted": "predicted",
        "head_predictive_std": "± sd",
        "head_held_out": "held out",
        f"{field}_measured": f"{field}{site.field_unit}, measured",
        f"{field}_predicted": "predicted",
        f"log_{field}_predictive_std": "± sd of its log",
    }
    medians = zip(wells[f"{field}_predicted"], wells[f"log_{field}_predictive_std"], strict=True)
    wells = {
        **wells,
        f"{field}_predicted": np.array([round_to_sd(median, median * sd) for median, sd in medians]),
        f"log_{field}_predictive_std": np.array(list(map(number_text, wells[f"log_{field}_predictive_std"]))),
    }
    shown = {name: label for name, label in columns.items() if any(value == value for value in wells[name])}
    if wells["head_readings"].max() <= 1:
        del shown["head_readings"]
    decimals = int(np.clip(1 - np.floor(np.log10(np.median(wells["head_predictive_std"]) or 1.0)), 1, 6))
    cells = [
        [f"{value:.{decimals}f}" * bool(value == value) for value in wells[name]]
        if name.startswith("head") and name != "head_readings"
        else wells[name]
        for name in shown
    ]
    return table(shown.values(), zip(*cells, strict=True))


def prior_table(site: StudySite, settings: Mapping[str, Any]) -> str:
    """Every part of the prior that was used. Those of uncertain values have their own table."""
    length, unit = site.wells.units.label(1), site.field_unit

    def origin(name: str) -> str:
        return "from the data" if name in settings["chosen_from_data"] else "in the site file"

    def with_median(text: str, mean: float) -> str:
        return f"{text}: a {site.field} of {number_text(np.exp(mean))}{unit.replace('(', '').replace(')', '')}"

    rows: list[tuple[str, Any, str]] = [
        (
            f"mean in {zone.name}",
            with_median(zone_prior_text(zone) + f", with an sd of {zone.sd:.3g}" * (not zone.given), zone.mean),
            "in the site file" if zone.given else "from the data",
        )
        for zone in site.zone_priors
    ]
    if not rows:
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
    return table(("", "value", "chosen"), rows, of_words=True)


def errors_table(site: StudySite, heads: Predictions, logs: Predictions) -> str:
    """The standard deviations that the measurements were given."""
    rows = []
    for name, each in (("head" + site.wells.units.label(1), heads), (f"ln {site.field}", logs)):
        if (stated := each.errors[~np.isnan(each.measured)]).size:
            rows.append(
                (
                    name,
                    range_text(stated, 3),
                    number_text(each.scatter),
                    number_text(each.shared),
                    int(each.is_outlier.sum()),
                )
            )
    header = ("", "stated error", "added scatter", "error shared by neighbours", "wells that lost their weight")
    return table(header, rows)


def inputs_table(site: StudySite) -> str:
    def name(path: Any) -> str:
        return os.fsencode(os.path.relpath(path, site.path.parent)).decode(errors="replace")

    rows = [(name(path), checksum) for path, checksum in site.domain.inputs.checksums.items()]
    return table(("file", "SHA-256"), rows, of_words=True)
