"""Data sets as users give them: scattered values, a raster, a Function, or an integral."""

import copy
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.algorithms import extract_arguments

from rpickle_fd.forward.spaces.clouds import duplicate_indices
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.runtime.arrays import Array, read_only
from rpickle_fd.runtime.errors import InputError
from .covariance import checked_covariance, restrict_covariance
from .fill_values import fill_value_among
from .stated_noise import censored_sides, require_consistent_noise, split_noise

#: A larger value can only stand for a gap, as in some rasters, and its square would overflow.
LARGEST = 1e150


class Observations:
    """Observed values of a field at scattered points. Pass the same, complete arrays on every rank.

    Args:
        points: one row of coordinates for each point.
        values: one value for each point, or one row where several components are observed.
        noise: the standard deviation of the independent errors: one number, or one for each point or value. It
            is 0 for exact data. For other noise, or a scale that is sampled, give a distribution from ``rp.noise``.
        censored: for each point or value, ``"<"`` if it is only known to be below the given one, as for a detection
            limit; ``">"`` if it is above; and else ``""``.
        component: for a vector-valued or mixed field ``u``, the ``i`` of the observed ``u[i]``, or a sequence with one
            for each column of ``values``. By default all are observed.
        names: what to call the points in messages.
        times: for a state that changes in time, when each row was measured.
        expression: a UFL expression in the unknowns and the state, such as a speed, that is observed in place of the
            state itself.
        covariance: the covariance of correlated noise, which is added to ``noise``. It is a kernel of the points, such
            as a :class:`Matern`, or a dense or sparse matrix with a row for each point or for each value.
        outliers: whether a value that the others contradict may be treated as an outlier, and lose its weight.

    Raises:
        InputError: if lengths differ, an array holds NaN, infinity or a fill value such as -9999, the noise is
            negative or is zero for only some of the values, a value is impossible under the noise, or the covariance
            is not symmetric and positive semi-definite.

    Example:
        >>> heads = rp.Observations([[0.2, 0.3], [0.7, 0.5]], [1.4, 0.9], noise=0.05, names=["W1", "W2"])
        >>> posterior = rp.invert(model, state_data=heads, prior=prior)
    """

    #: The function space whose nodes the points are, if any; and whether points outside the mesh are dropped.
    space: Any = None
    may_extend_outside = False
    #: Where a ``VertexOnlyMesh`` repeats a point, which of its copies each row came from.
    copies: Array | None = None

    def __init__(
        self,
        points: ArrayLike,
        values: ArrayLike,
        noise: Any = 0.0,
        *,
        censored: Any = None,
        component: int | Sequence[int] | None = None,
        names: Sequence[str] | None = None,
        times: ArrayLike | None = None,
        expression: Any = None,
        covariance: Any = None,
        outliers: bool = True,
    ) -> None:
        self.points = _finite_array("points", points)
        self.values = _finite_array("values", values)
        if (np.abs(self.values) > LARGEST).any():
            raise InputError(
                f"values holds {self.values.flat[np.abs(self.values).argmax()]:.3g}: leave out what was not measured"
            )
        if self.points.ndim == 1:
            self.points = self.points[:, None]
        if self.points.ndim != 2 or self.values.ndim not in (1, 2):
            raise InputError(
                f"points must have a row each and values an entry or a row each; their shapes are "
                f"{self.points.shape} and {self.values.shape}"
            )
        if len(self.points) != len(self.values):
            raise InputError(f"lengths differ: {len(self.points)} points but {len(self.values)} values")
        _require_no_fill_value("values", self.values)
        scale, self.distribution = split_noise(noise)
        errors = _finite_array("noise", scale)
        if errors.shape not in ((), self.values.shape, self.values.shape[:1]):
            hint = ". Give a covariance matrix as covariance=" * (errors.ndim == 2 and len(errors) == len(errors.T))
            raise InputError(f"lengths differ: {len(self.values)} values but noise has shape {errors.shape}{hint}")
        self.noise = np.broadcast_to(errors.T, self.values.T.shape).T
        self.censored = censored_sides(censored, self.values.shape)
        self.covariance = checked_covariance(covariance, self.points, self.values.size)
        self.outliers = _checked_flag("outliers", outliers)
        self.component = component
        self.expression = expression
        self.times = _checked_times(times, len(self.points))
        if expression is not None and (not isinstance(expression, ufl.core.expr.Expr) or extract_arguments(expression)):
            raise InputError(
                "expression must be a UFL expression with no test or trial function; for a form use Integral"
            )
        self.names = None if names is None else [str(name) for name in names]
        if self.names is not None and len(self.names) != len(self.points):
            raise InputError(f"lengths differ: {len(self.points)} points but {len(self.names)} names")
        require_consistent_noise(self, lambda row: self.names[row] if self.names else f"point {row}")

    def __len__(self) -> int:
        return len(self.points)

    @classmethod
    def from_function(cls, function: fd.Function, noise: Any = 0.0, **options: Any) -> "Observations":
        """Make an observation at every node of a Function. Nodes whose value is NaN are left out. Collective.

        Args:
            function: the observed values, in a Lagrange space or on a ``VertexOnlyMesh``.
            noise: the standard deviation of the errors: a number, or a Function in the same space; or a
                distribution from ``rp.noise`` with one scale.
            **options: ``component``, ``expression``, ``outliers``, a kernel as ``covariance``, and one time as
                ``times``. They are described in :class:`Observations`.

        Returns:
            The observations, the same on every rank.

        Raises:
            InputError: if the Function is mixed, does not hold point values or is all NaN, the noise is in another
                space, or the covariance is a matrix.

        Example:
            >>> velocities = rp.Observations.from_function(measured_velocity, noise=10.0)
        """
        if not isinstance(function, fd.Function) or len(function.function_space()) > 1:
            raise InputError("the measurements must be a Function that is not mixed: give each part with component=")
        V = function.function_space()
        if isinstance(noise, fd.Function) and noise.function_space() != V:
            raise InputError("the noise must be a number, or a Function in the space of the measurements")
        if options.get("covariance") is not None and not callable(options["covariance"]):
            raise InputError("the covariance of a Function must be a kernel, since its nodes have no fixed order")
        given = [function, noise] if isinstance(noise, fd.Function) else [function]
        space = Space(V)
        if not space.nodal:
            raise InputError("the measurements must be point values: interpolate them into a Lagrange space")
        points = space.points[:: V.block_size]
        tables = [space.gather(f).reshape(-1, V.block_size) for f in given]
        order = np.lexsort([*tables[0].T, *points.T]) if space.on_cloud else np.arange(len(points))
        values = tables[0][order]
        scale, distribution = (tables[1][order], None) if len(tables) > 1 else split_noise(noise)
        if np.ndim(options.get("censored", "")) or (distribution and np.ndim(scale)) or isinstance(scale, fd.Function):
            raise InputError("for a scale or a censoring that differs between the nodes, give the points and values")
        result = cls._from_complete_rows(points[order], values, scale, distribution, options)
        if space.on_cloud:
            result.copies = duplicate_indices(points)[order][_is_complete(values)]
        elif len(result) == len(points):
            result.space = V
        return result

    @classmethod
    def from_raster(
        cls, x: ArrayLike, y: ArrayLike, values: ArrayLike, noise: Any = 0.0, **options: Any
    ) -> "Observations":
        """Make an observation at every pixel of a raster. Pixels that are NaN, masked or outside the mesh are left out.

        Args:
            x: the coordinate of each column.
            y: the coordinate of each row.
            values: ``values[row, column]`` is observed at ``(x[column], y[row])``. Several components take a last axis.
            noise: the standard deviation of the errors: a number or a raster; or a distribution from ``rp.noise``.
            **options: as for :meth:`from_function`. ``covariance`` may also be a matrix over all the pixels, row by
                row, and ``censored`` may be a raster of signs.

        Returns:
            The observations.

        Raises:
            InputError: if the shapes do not match, or all the values are NaN.

        Example:
            >>> image = rp.Observations.from_raster([0.25, 0.75], [0.5], [[1.2, np.nan]], noise=0.1)
        """
        x = _finite_array("x", x)
        y = _finite_array("y", y)
        raster = _float_array("values", values)
        scale, distribution = split_noise(noise)
        errors = _float_array("noise", scale)
        if x.ndim != 1 or y.ndim != 1 or raster.shape[:2] != (len(y), len(x)) or raster.ndim > 3:
            raise InputError(
                f"the raster must have a row for each y and a column for each x, but the shapes of x, y and "
                f"the values are {x.shape}, {y.shape} and {raster.shape}"
            )
        if errors.shape not in ((), raster.shape, raster.shape[:2]):
            raise InputError(f"the raster has shape {raster.shape} but its noise has shape {errors.shape}")
        points = np.column_stack([axis.ravel() for axis in np.meshgrid(x, y)])
        errors = errors.reshape(len(points), -1) if errors.ndim else errors
        table = raster.reshape(len(points), -1)
        covariance = checked_covariance(options.get("covariance"), points, table.size)
        options["covariance"] = restrict_covariance(covariance, _is_complete(table), len(points))
        if np.ndim(signs := options.get("censored", "")):
            sides = censored_sides(signs, raster.shape).reshape(table.shape)[_is_complete(table)]
            options["censored"] = np.array(["", ">", "<"])[sides if table.shape[1] > 1 else sides[:, 0]]
        result = cls._from_complete_rows(points, table, errors, distribution, options)
        result.may_extend_outside = True
        return result

    def without(self, indices: Sequence[int]) -> "Observations":
        """Leave out some points.

        Args:
            indices: the indices of the points to leave out.

        Returns:
            The observations at the other points.
        """
        kept = np.setdiff1d(np.arange(len(self)), indices)
        result = copy.copy(self)
        result.space = None
        for name in ("points", "values", "noise", "censored", "times", "copies"):
            column = getattr(self, name)
            setattr(result, name, None if column is None else read_only(column[kept]))
        result.names = None if self.names is None else [self.names[index] for index in kept]
        result.covariance = restrict_covariance(self.covariance, kept, len(self))
        return result

    @classmethod
    def _from_complete_rows(
        cls, points: Array, table: Array, scale: Any, distribution: Any, options: dict[str, Any]
    ) -> "Observations":
        """Return observations of the rows of ``table`` that have no NaN, named by their coordinates."""
        known = _is_complete(table)
        if not known.any():
            raise InputError("all the measurements are NaN")
        errors = np.broadcast_to(_float_array("noise", scale), table.shape)
        column = 0 if table.shape[1] == 1 else slice(None)
        names = ["(" + ", ".join(f"{value:.8g}" for value in point) + ")" for point in points[known].tolist()]
        noise = errors[known, column] if distribution is None else distribution.with_scale(errors[known, column])
        return cls(points[known], table[known, column], noise, names=names, **options)


class Integral:
    """An observed value of a 0-form in the unknowns and the state, such as a discharge or an average.

    Args:
        form: the UFL 0-form.
        value: one number; or for a state that changes in time, one for each of ``times``.
        noise: the standard deviation of the error: one number, or one for each value; or a distribution from
            ``rp.noise``.
        censored: ``"<"``, ``">"`` or ``""`` for each value, as for :class:`Observations`.
        times: for a state that changes in time, when each value was measured.
        name: what to call the observation in messages.
        covariance: the covariance of correlated noise, which is added to ``noise``: a kernel of the times, or a matrix.
        outliers: whether a value that the others contradict may be treated as an outlier, and lose its weight.

    Raises:
        InputError: if ``form`` is not a 0-form, lengths differ, a value is NaN, infinite or a fill value, or the noise
            is negative.

    Example:
        >>> discharge = rp.Integral(2 * u * ds(2), 0.8, noise=0.02, name="discharge")
        >>> posterior = rp.invert(model, state_data=[heads, discharge], prior=prior)
    """

    def __init__(
        self,
        form: Any,
        value: ArrayLike,
        noise: Any = 0.0,
        *,
        censored: Any = None,
        times: ArrayLike | None = None,
        name: str | None = None,
        covariance: Any = None,
        outliers: bool = True,
    ) -> None:
        if not isinstance(form, ufl.Form) or form.arguments():
            raise InputError("an Integral needs a 0-form, such as u * dx: one with a measure and no test function")
        self.form = form
        self.name = name
        self.values = np.atleast_1d(_finite_array("value", value))
        scale, self.distribution = split_noise(noise)
        errors = _finite_array("noise", scale)
        if self.values.ndim != 1 or errors.shape not in ((), self.values.shape):
            raise InputError("an Integral has one value and one noise, or one of each for each time")
        _require_no_fill_value("value", self.values)
        self.noise = np.broadcast_to(errors, self.values.shape)
        self.censored = censored_sides(censored, self.values.shape)
        self.times = _checked_times(times, len(self.values))
        self.covariance = checked_covariance(covariance, self.time_points, len(self.values))
        self.outliers = _checked_flag("outliers", outliers)
        require_consistent_noise(self, lambda row: f"entry {row} of {name or 'the Integral'}")

    def __len__(self) -> int:
        return len(self.values)

    @property
    def time_points(self) -> Array:
        """The times as one column, which is how a kernel takes its points."""
        return np.zeros((len(self), 1)) if self.times is None else self.times[:, None]


def _require_no_fill_value(name: str, values: Array) -> None:
    """Raise :class:`InputError` if ``values`` has a fill value. Each column has its own units, and is checked alone."""
    for column in np.atleast_2d(values.T):
        if (code := fill_value_among(column)) is not None:
            raise InputError(
                f"{name} holds {code:g} in {np.sum(column == code)} of {len(column)} places, which is a usual fill "
                "value for 'not measured'. Leave those out, or in a raster or a Function make them NaN. If it was "
                "measured, change it by less than its noise"
            )


def _checked_flag(name: str, given: object) -> bool:
    """Return the argument called ``name`` as a bool, and refuse any other type."""
    if not isinstance(given, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {given!r}")
    return bool(given)


def _is_complete(table: Array) -> Array:
    """Return a mask of the rows of ``table`` that have no NaN."""
    return np.asarray(~np.isnan(table).any(axis=1))


def _checked_times(given: ArrayLike | None, count: int) -> Array | None:
    """Return a time for each of ``count`` rows, from one time or from an array; or None if none is given."""
    if given is None:
        return None
    times = _finite_array("times", given)
    if times.shape not in ((), (count,)):
        raise InputError(f"lengths differ: {count} rows but times has shape {times.shape}; give one time for each row")
    return np.broadcast_to(times, (count,))


def _float_array(name: str, given: ArrayLike) -> Array:
    """Return a copy of the argument called ``name`` as floats, with NaN for masked entries."""
    try:
        return np.ma.filled(np.ma.array(given, dtype=float, copy=True), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None


def _finite_array(name: str, given: ArrayLike) -> Array:
    """Return a read-only copy of the argument called ``name`` as floats, and refuse NaN and infinity."""
    array = _float_array(name, given)
    if not np.isfinite(array).all():
        where = f" at index {np.argwhere(~np.isfinite(array))[0][0]}" if array.ndim else ""
        raise InputError(f"{name} holds NaN or infinity{where}: leave out what was not measured")
    return read_only(array)
