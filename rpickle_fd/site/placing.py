"""Puts what is given by coordinates on the grid: wells, and values along a line or over an area."""

import numpy as np
from scipy.interpolate import RBFInterpolator

from ..arrays import Array
from ..errors import InputError
from ..groundwater.grid import Grid
from .wells.wells import SENTINELS

#: A number, or rows of x, y and value.
Profile = float | list[list[float]]


def cells_of(grid: Grid, points: Array, places: list[str]) -> Array:
    """The cell that holds each point. ``places`` say where each was given."""
    cells = grid.containing(points)
    outside = np.flatnonzero(cells < 0)
    if not outside.size:
        return cells
    (x, y), low, high = points[outside[0]], grid.points.min(axis=0), grid.points.max(axis=0)
    hint = f"The mesh spans x {low[0]:.8g} to {high[0]:.8g} and y {low[1]:.8g} to {high[1]:.8g}."
    if np.mean(grid.containing(points[outside, ::-1]) >= 0) > 0.8:
        hint += " With x and y swapped it would be inside: are they swapped?"
    elif np.abs(points[outside]).max() <= 360 and np.abs(grid.points).max() > 1000:
        hint += " These look like degrees of longitude and latitude: project them to the mesh's coordinates."
    elif ((low <= (x, y)) & ((x, y) <= high)).all():
        hint += " The point is in a hole, or just past the boundary."
    others = (
        f" So are {len(outside) - 1} more, the next being {places[outside[1]].split(', ', 1)[1]}."
        if len(outside) > 1
        else ""
    )
    raise InputError(f"{places[outside[0]]}: ({x:.10g}, {y:.10g}) is outside the mesh. {hint}{others}")


def along(profile: Profile, points: Array, place: str, key: str) -> Array:
    """The value at ``points``: constant, or that at the nearest point of the line through the rows given."""
    _require_measured(profile, place, key)
    if not isinstance(profile, list):
        return np.full(len(points), float(profile))
    line = np.array(profile, dtype=float)
    values, nearest = np.empty(len(points)), np.full(len(points), np.inf)
    for start, step in zip(line[:-1], np.diff(line, axis=0), strict=True):
        if not step[:2].any():
            raise InputError(f"{place}: two {key} points in a row are both at ({start[0]:.10g}, {start[1]:.10g})")
        share = np.clip((points - start[:2]) @ step[:2] / (step[:2] @ step[:2]), 0, 1)
        distance = np.linalg.norm(points - start[:2] - share[:, None] * step[:2], axis=1)
        values = np.where(distance < nearest, start[2] + share * step[2], values)
        nearest = np.minimum(distance, nearest)
    _require_near(nearest.min(), points, place, key)
    return values


def over(profile: Profile, points: Array, place: str, key: str) -> Array:
    """The value at ``points``: constant, or from the rows given by kriging with a linear variogram and trend."""
    _require_measured(profile, place, key)
    if not isinstance(profile, list):
        return np.full(len(points), float(profile))
    rows = np.unique(np.array(profile, dtype=float), axis=0)
    where = rows[:, :2] - rows[0, :2]
    if len(np.unique(where, axis=0)) < len(rows):
        raise InputError(f"{place}: {key} has two values at one point")
    if np.linalg.matrix_rank(where, 1e-6 * np.abs(where).max()) < 2:
        raise InputError(f"{place}: the points of {key} are all on one line: add one beside it")
    gaps = np.maximum(rows[:, :2].min(axis=0) - points.max(axis=0), points.min(axis=0) - rows[:, :2].max(axis=0))
    _require_near(gaps.max(), points, place, key)
    return RBFInterpolator(where, rows[:, 2], kernel="linear", degree=1)(points - rows[0, :2])


def _require_measured(profile: Profile, place: str, key: str) -> None:
    if np.isin(np.array(profile)[..., -1] if isinstance(profile, list) else profile, SENTINELS).any():
        raise InputError(f"{place}: the {key} looks like a code for 'not measured'")


def _require_near(distance: float, points: Array, place: str, key: str) -> None:
    if distance > 0.5 * np.linalg.norm(np.ptp(points, axis=0)):
        raise InputError(f"{place}: its {key} points are {distance:.4g} away from it: each is [x, y, {key}]")
