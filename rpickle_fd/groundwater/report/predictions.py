"""The posterior's predictions at the wells, and the leave-one-out (held-out) predictions of their measurements."""

from dataclasses import dataclass

import numpy as np

from rpickle_fd import Posterior
from rpickle_fd.groundwater.formatting import number_text
from rpickle_fd.groundwater.site.site import StudySite
from rpickle_fd.groundwater.wells.bounds import clip_to_bounds, has_bound
from rpickle_fd.groundwater.wells.measurements import WellMeasurements


@dataclass(frozen=True, eq=False)
class Predictions:
    """The predictions of one quantity, with an entry for each well.

    Attributes:
        measured, bounds: the value that was measured, or else a lower and an upper limit. What is not known is NaN.
        errors: the stated errors of the measurements.
        std: the standard deviation of the modelled value.
        predictive_std: the standard deviation of a measurement, with the well's error and the errors that were fitted.
        held_out, held_out_std: the prediction without this well's measurement, and its predictive standard deviation.
            They are NaN where there is none.
        outlier_probability: the probability that the measurement is wrong, and so has no weight.
        lens_probability: the probability that it is right, and lies in a local lens.
        scatter, shared: the standard deviations of the fitted errors: each well's own, and those that wells share.
    """

    measured: np.ndarray
    bounds: np.ndarray
    errors: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    predictive_std: np.ndarray
    held_out: np.ndarray
    held_out_std: np.ndarray
    outlier_probability: np.ndarray
    lens_probability: np.ndarray
    scatter: float
    shared: float

    @property
    def is_outlier(self) -> np.ndarray:
        """Whether each measurement lost its weight in most of the posterior."""
        return self.outlier_probability > 0.5

    @property
    def excess(self) -> np.ndarray:
        """The mean less the limit that it is beyond; 0 within the bounds, and NaN without any."""
        return bound_excess(self.mean, self.bounds)

    @property
    def breaks_bound(self) -> np.ndarray:
        """Whether each mean is beyond a bound by over two predictive standard deviations."""
        return np.abs(self.excess) > 2 * self.predictive_std

    @property
    def scores(self) -> np.ndarray:
        """The errors of the held-out predictions that there are, in standard deviations."""
        tested = ~np.isnan(self.held_out)
        return (self.measured - self.held_out)[tested] / self.held_out_std[tested]

    @property
    def stated_errors(self) -> np.ndarray:
        """The stated errors of the wells that have a measurement."""
        return self.errors[~np.isnan(self.measured)]

    @property
    def fit(self) -> "FitStatistics | None":
        """The errors of the posterior mean, if anything was measured."""
        return FitStatistics.between(self.mean, self.measured)

    @property
    def held_out_fit(self) -> "FitStatistics | None":
        """The errors of the held-out predictions, if there are any."""
        return FitStatistics.between(self.held_out, self.measured)

    @property
    def inside(self) -> int:
        """The number of held-out measurements that fell inside their 95% intervals."""
        return int(np.sum(np.abs(self.scores) <= 2))


def predict_at_wells(
    site: StudySite, posterior: Posterior, cone_heads: np.ndarray | None = None
) -> tuple[Predictions, Predictions]:
    """Return the predictions of the heads, and those of the logs of the site's field.

    ``cone_heads`` has samples of the heads near pumping wells, which replace the mesh's own.
    """
    settings, figures = posterior.settings, posterior.diagnostics.figures
    labels = site.wells.labels

    def predict(kind: str, data: WellMeasurements, shared_variance: float) -> Predictions:
        values = posterior[kind].at(site.wells.points)
        mean, std = values.mean.copy(), values.std.copy()
        if kind == "state" and cone_heads is not None:
            mean[site.drawdown.rows], std[site.drawdown.rows] = cone_heads.mean(axis=0), cone_heads.std(axis=0)
        scatter = float(np.max(settings[f"{kind}_scatter"]))
        predictive = np.sqrt(std**2 + data.errors**2 + scatter**2 + shared_variance)
        rows = {labels[k]: k for k in data.rows}
        held_out, held_out_std = _leave_one_out(rows, data, figures.get(f"held_out_{kind}"))
        of_outlier = _by_well(figures.get(f"outlier_probabilities_{kind}", {}), rows, len(labels))
        of_lens = _by_well(figures.get("lens_probabilities", {}) if kind == "parameter" else {}, rows, len(labels))
        outliers = of_outlier > 0.5
        if f"held_out_{kind}" in figures:  # The samples themselves predict a well that lost its weight.
            held_out[outliers], held_out_std[outliers] = mean[outliers], predictive[outliers]
        fitted = of_outlier, of_lens, scatter, shared_variance**0.5
        return Predictions(
            data.values, data.bounds, data.errors, mean, std, predictive, held_out, held_out_std, *fitted
        )

    of_heads = sum(errors["variance"] for errors in settings.get("shared_errors", {}).values())
    return predict("state", site.heads, of_heads), predict("parameter", site.logs, 0.0)


def well_table(site: StudySite, heads: Predictions, logs: Predictions) -> dict[str, np.ndarray]:
    """Return the columns of ``wells.csv``."""
    wells, field = site.wells, site.field

    def columns(name: str, each: Predictions) -> dict[str, np.ndarray]:
        return {f"{name}_measured": each.measured, f"{name}_predicted": each.mean, f"{name}_std": each.std}

    table = position_table(site) | columns("head", heads)
    given = getattr(wells, field)
    table |= {f"{field}_measured": np.where(np.isnan(given), np.exp(logs.measured), given)}
    table |= {f"{field}_predicted": np.exp(logs.mean), **columns(f"log_{field}", logs)}
    for name, predicted in (("head", heads), (f"log_{field}", logs)):
        table |= {f"{name}_{key}": getattr(predicted, key) for key in ("predictive_std", "held_out", "held_out_std")}
    if field == "conductivity":
        thickness = site.aquifer.saturated_thickness(site.wells.cells, heads.mean).clip(0)
        table["transmissivity_measured"] = wells.transmissivity
        table["transmissivity_predicted"] = np.exp(logs.mean) * thickness
    table |= {"head_residual": heads.mean - heads.measured, "head_readings": wells.readings}
    table |= bound_columns("head", heads.bounds) | bound_columns(field, np.exp(logs.bounds))
    for name, predicted in (("head", heads), (f"log_{field}", logs)):
        table[f"{name}_beyond_bound"] = predicted.excess
        table[f"{name}_outlier_probability"] = np.where(
            np.isnan(predicted.measured), np.nan, predicted.outlier_probability
        )
    return table | {"lens_probability": np.where(np.isnan(logs.measured), np.nan, logs.lens_probability)}


def bound_columns(name: str, bounds: np.ndarray) -> dict[str, np.ndarray]:
    """Return the columns of the limits that a quantity is known to be above and below, without errors of rounding."""
    lower, upper = np.char.mod("%.12g", bounds).astype(float).T
    return {f"{name}_above": lower, f"{name}_below": upper}


def bound_excess(values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Return each value less the limit that it is beyond; 0 within its ``bounds``, and NaN without any."""
    return np.where(has_bound(bounds), values - clip_to_bounds(values, bounds), np.nan)


def position_table(site: StudySite) -> dict[str, np.ndarray]:
    """Return the wells' names and their coordinates in the site's CRS, as columns."""
    x, y = site.domain.frame.from_plane(site.wells.surveyed).T
    return {"name": np.array(site.wells.names, dtype=object), "x": x, "y": y}


def _leave_one_out(
    rows: dict[str, int], data: WellMeasurements, record: dict[str, list] | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return each well's held-out prediction and its standard deviation, or NaN.

    ``record`` has them in the posterior's diagnostics, by the names that ``rows`` maps to the wells.
    """
    predictions, deviations = np.full((2, len(data.values)), np.nan)
    entries = zip(record["names"], record["errors"], record["deviations"], strict=True) if record else ()
    for name, error, deviation in entries:
        if merged := _rows_named(name, rows):
            errors = data.errors[merged]
            weights = errors**-2.0 if errors.all() else None
            predictions[merged] = np.average(data.values[merged], weights=weights) - error
            # A mean of several wells is steadier than each of them.
            deviations[merged] = np.sqrt(deviation**2 + data.values[merged].var())
    return predictions, deviations


def _by_well(probabilities: dict[str, float], rows: dict[str, int], count: int) -> np.ndarray:
    """Return the ``probabilities`` of named measurements for each of ``count`` wells. The others have 0."""
    found = np.zeros(count)
    for name, probability in probabilities.items():
        found[_rows_named(name, rows)] = probability
    return found


def _rows_named(name: str, rows: dict[str, int]) -> list[int]:
    """Return the wells behind a measurement's name. The names of wells that were merged are joined by ' and '."""
    if name in rows:
        return [rows[name]]
    parts = name.split(" and ")
    for count in range(1, len(parts)):
        if (first := " and ".join(parts[:count])) in rows and (rest := _rows_named(" and ".join(parts[count:]), rows)):
            return [rows[first], *rest]
    return []


@dataclass(frozen=True)
class FitStatistics:
    """Statistics of modelled less measured values. ``scaled`` is the RMS over the measurements' range, or NaN."""

    count: int
    mean: float
    absolute: float
    rms: float
    scaled: float

    @classmethod
    def between(cls, modelled: np.ndarray, measured: np.ndarray) -> "FitStatistics | None":
        """Return the statistics over the wells that have both values, or None if there is no such well."""
        known = ~np.isnan(modelled - measured)
        if not known.any():
            return None
        errors = (modelled - measured)[known]
        rms = float(np.sqrt(np.mean(errors**2)))
        scaled = rms / (np.ptp(measured[known]) or np.nan)
        return cls(len(errors), float(errors.mean()), float(np.abs(errors).mean()), rms, float(scaled))

    def cells(self) -> list[str]:
        """Return the statistics as the cells of a table."""
        scaled = "" if np.isnan(self.scaled) else f"{number_text(100 * self.scaled)}%"
        mean = "+" * (self.mean > 0) + number_text(self.mean)
        return [str(self.count), mean, number_text(self.absolute), number_text(self.rms), scaled]
