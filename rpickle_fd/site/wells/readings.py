"""From the rows of the table to one measurement for each well: weights, the period, and means over time."""

from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ..text import counted, some
from .columns import MEASURED, Header
from .dates import in_period
from .options import Options
from .records import Record
from .table import is_blank, parse_number

#: Weights are doubted if the errors that they give differ from ``head_error`` by more than this factor.
WEIGHT_DOUBT = 3.0


def clear_unwanted(path: Path, records: list[Record], header: Header, options: Options, decimal: str) -> str:
    """Blanks what has no weight, and heads from outside the period. Returns the period in words."""
    weightless = [record for record in records if parse_number(record.get("weight", ""), decimal) == 0]
    for record in weightless:
        record.update(dict.fromkeys(MEASURED, ""))
    if weightless:
        names = some(list(dict.fromkeys(record["name"] for record in weightless)), 200)
        header.remarks.append(f"Left out for a weight of 0: {counted(len(weightless), 'row')}, of {names}.")
    if "date" not in header.columns:
        if options.period is not None:
            raise InputError(f'{path}: a period needs dates: name their column under [wells.columns], as date = "..."')
        return ""
    readings = [record for record in records if has_level(record)]
    inside, period = in_period(path, readings, options, decimal)
    outside = [record for record, kept in zip(readings, inside, strict=True) if not kept]
    for record in outside:
        record.update(head="", depth="")
    if outside:
        header.remarks.append(f"Left out as undated or outside the period: {counted(len(outside), 'reading')}.")
    return period


def has_level(record: Record) -> bool:
    return not (is_blank(record.get("head", "")) and is_blank(record.get("depth", "")))


def head_errors(path: Path, own: Array, weights: Array, header: Header, options: Options) -> Array:
    """A row's own error, or else that of its weight, or else that of all wells."""
    weighted = np.isnan(own) & (weights > 0)
    if not weighted.any():
        return np.nan_to_num(own, nan=options.head_error)
    if options.weights == "relative" and not options.head_error:
        raise InputError(f"{path}: relative weights need the head_error of a weight of 1, under [wells]")
    errors = own.copy()
    errors[weighted] = (options.head_error if options.weights == "relative" else 1.0) / weights[weighted]
    typical = float(np.median(errors[weighted]))
    rule = f"{'head_error' if options.weights == 'relative' else 1} / weight, typically {typical:.3g}"
    if (
        options.weights is None
        and options.head_error
        and abs(np.log(typical / options.head_error)) > np.log(WEIGHT_DOUBT)
    ):
        header.notes.append(
            f"{path}: a head's error is taken as {rule}, but head_error is {options.head_error:g}. Say what the "
            'weights are under [wells]: weights = "inverse error", or "relative" if the error is head_error / weight'
        )
    else:
        header.remarks.append(f"A head's error is {rule}.")
    return np.nan_to_num(errors, nan=options.head_error)


def wells_of(keys: list[tuple]) -> list[list[int]]:
    """The rows that share each key, in the order of their first."""
    rows: dict[tuple, list[int]] = {}
    for row, key in enumerate(keys):
        rows.setdefault(key, []).append(row)
    return list(rows.values())


def averaged(values: Array, errors: Array, wells: list[list[int]], distinct: bool = False) -> tuple[Array, Array]:
    """Each well's mean and its error. With ``distinct``, a value that several rows repeat counts once.

    The stated error does not shrink with the number of readings, since they share their well's datum and screen.
    The standard error of their mean is added to it.
    """
    first = [rows[0] for rows in wells]
    means, deviations = values[first], errors[first]
    for index, rows in enumerate(wells):
        known = np.array(rows)[~np.isnan(values[rows])]
        if distinct:
            known = known[np.unique(values[known], return_index=True)[1]]
        if len(known) == 1:
            means[index], deviations[index] = values[known[0]], errors[known[0]]
        elif len(known):
            weights = errors[known] ** -2.0 if errors[known].all() else np.ones(len(known))
            means[index] = np.average(values[known], weights=weights)
            stated = np.average(errors[known] ** 2, weights=weights)
            scatter = np.average((values[known] - means[index]) ** 2, weights=weights) / (len(known) - 1)
            deviations[index] = np.sqrt(stated + scatter)
    return means, deviations
