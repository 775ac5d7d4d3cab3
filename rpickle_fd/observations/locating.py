"""Locates the user's data in a space: builds the sparse observation operator, or the derived quantities."""

from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp

from rpickle_fd.forward.compiler.quantities import QuantityFactory
from rpickle_fd.forward.models.base import ForwardModel
from rpickle_fd.forward.spaces.clouds import duplicate_indices
from rpickle_fd.forward.spaces.points import NOT_IN_CLOUD, OutsideMeshError, locate_points, point_operator
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.forward.spaces.unknowns import Unknowns
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError
from .covariance import covariance_columns
from .datasets import Integral, Observations
from .located import DERIVED, Data, LocatedObservations
from .stated_noise import noise_columns


def locate(
    space: Space, data: Data, label: str = "data", factory: QuantityFactory | None = None
) -> LocatedObservations:
    """Locate ``data`` in ``space``. Collective.

    ``label`` names the argument in messages. Times and derived observations need a model's ``factory``.
    """
    if isinstance(data, LocatedObservations):
        return data
    timeline = None if factory is None else factory.timeline
    width = space.size * (1 if timeline is None else len(timeline.times))
    parts = [LocatedObservations.of(sp.csr_matrix((0, width)), np.empty((0, space.points.shape[1])))]
    for data_set, given in enumerate([] if data is None else list(data) if isinstance(data, list | tuple) else [data]):
        given = Observations.from_function(given) if isinstance(given, fd.Function) else given
        if not isinstance(given, Observations | Integral):
            raise InputError(f"{label} must be Observations, an Integral or a list of them, not {type(given).__name__}")
        if not len(given):
            continue
        if (given.times is None) != (timeline is None):
            why = "needs times=, as the state changes in time" if timeline else "has times, but does not change in time"
            raise InputError(f"{label} {why}")
        if factory is None and (isinstance(given, Integral) or given.expression is not None):
            raise InputError(f"{label} takes point values of the field itself: derived measurements go in state_data")
        try:
            if isinstance(given, Integral):
                assert factory is not None
                part = _locate_integral(space, given, factory, width, data_set)
            else:
                part = _locate_points(space, given, label, factory, width)
        except InputError as error:
            if str(error).startswith(label):
                raise
            raise InputError(f"{label}: {error}") from None
        parts.append(replace(part, data_set=np.full(len(part), data_set)))
    return LocatedObservations.stacked(parts)


def locate_states(model: ForwardModel, data: Any) -> LocatedObservations:
    """Locate observations of the states of ``model``. For several states, ``data`` has an entry for each."""
    if not model.lists_states:
        return _locate_state(model, 0, data, "state_data")
    count = len(model.states)
    data = [None] * count if data is None else data
    if not isinstance(data, list | tuple) or len(data) != count:
        raise InputError(f"state_data must be a list with the data of each of the {count} experiments or states")
    parts = []
    sets = 0
    for number, given in enumerate(data):
        found = _locate_state(model, number, given, f"state_data[{number}]")
        names = np.array([f"{name} of experiment {number}" for name in found.names], dtype=object)
        experiment = np.full(len(found), number)
        parts.append(replace(found, names=names, data_set=found.data_set + sets, experiment=experiment))
        sets += len(given) if isinstance(given, list | tuple) else 1
    return LocatedObservations.stacked(parts)


def _locate_state(model: ForwardModel, number: int, data: Data, label: str) -> LocatedObservations:
    """Locate observations of state ``number``, with an operator that acts on all the states."""
    factory = model.quantity_factory(number)
    state = model.states[number]
    found = locate(state.space, data, label, factory)
    width = found.operator.shape[1]
    if width == model.state_size:
        return found
    return replace(found, operator=found.operator @ sp.eye(width, model.state_size, state.place.start, format="csr"))


def locate_unknowns(unknowns: Unknowns, data: Any) -> LocatedObservations:
    """Locate direct observations of the unknowns. Their ``block`` is the index of the observed part. Collective.

    ``data`` is a dictionary by unknown, or the data themselves if only one unknown is a field.
    """
    fields = [unknown for unknown in unknowns if not unknown.space.scalar]
    if isinstance(data, dict):
        given = {unknowns.find(function, "parameter_data"): sets for function, sets in data.items()}
    elif len(fields) == 1 or data is None:
        given = dict.fromkeys(fields[:1], data)
    else:
        raise InputError("parameter_data must say which unknown it measures, as in {y: observations}")
    dimension = unknowns.items[0].space.points.shape[1]
    parts = [LocatedObservations.of(sp.csr_matrix((0, unknowns.size)), np.empty((0, dimension)))]
    for unknown in (each for each in unknowns if each in given):
        if unknown.space.scalar:
            raise InputError(
                f"parameter_data: '{unknown.name}' is one number, so give what is known of it as its prior"
            )
        found = locate(unknown.space, given[unknown], "parameter_data")
        first = next(index for index, part in enumerate(unknowns.parts) if part.unknown is unknown)
        shift = sp.eye(unknown.space.size, unknowns.size, unknown.place.start, format="csr")
        operator = found.operator if unknown.space.size == unknowns.size else found.operator @ shift
        parts.append(replace(found, operator=operator, block=first + found.component))
    return LocatedObservations.stacked(parts)


def _locate_integral(
    space: Space, data: Integral, factory: QuantityFactory, width: int, data_set: int
) -> LocatedObservations:
    """Return the rows of an :class:`Integral`. ``width`` is the length of the state at all times."""
    count = len(data)
    name = data.name or f"integral {data_set}"
    times = np.full(count, np.nan) if data.times is None else data.times
    return LocatedObservations.of(
        sp.csr_matrix((count, width)),
        np.zeros((count, space.points.shape[1])),
        values=data.values,
        noise=data.noise,
        block=DERIVED,
        names=[name + _time_suffix(time) for time in times],
        times=times,
        quantity=factory.integral(data.form, times),
        quantity_entry=np.arange(count),
        **noise_columns(data),
        **covariance_columns(data.covariance, data.time_points, 1),
    )


def _locate_points(
    space: Space, data: Observations, label: str, factory: QuantityFactory | None, width: int
) -> LocatedObservations:
    """Return the rows of one set of :class:`Observations`, one for each point and component.

    ``width`` is the length of the field at all times.
    """
    available = space.components
    if data.expression is not None:
        available = [(DERIVED, index) for index in np.ndindex(*data.expression.ufl_shape)]
    chosen = np.arange(len(available)) if data.component is None else np.atleast_1d(data.component)
    if chosen.dtype.kind not in "iu" or chosen.ndim != 1 or not ((chosen >= 0) & (chosen < len(available))).all():
        raise InputError(f"{label}: component {data.component!r} is not among the field's 0 to {len(available) - 1}")
    columns = data.values.size // len(data)
    if columns != len(chosen):
        raise InputError(
            f"{label} has {columns} value(s) a point for {len(chosen)} component(s): say which with component="
        )
    names = data.names or [f"point {index}" for index in range(len(data))]
    times = np.full(len(data), np.nan) if data.times is None else data.times
    terms = np.full(columns, None)
    copies = _copy_numbers(data) if space.on_cloud else None
    try:
        if data.expression is not None and factory is not None:
            cloud = locate_points(space, data.points, copies)
            operator = sp.csr_matrix((data.values.size, width))
            terms[:] = [factory.point_values(data.expression[available[k][1]], cloud, times) for k in chosen]
        elif data.space is not None and data.space == space.V and space.nodal and data.component is None:
            operator = sp.identity(space.size, format="csr")  # Even where a discontinuous field has two values.
        else:
            operator = point_operator(space, data.points, chosen, copies)
    except OutsideMeshError as error:
        if data.may_extend_outside and len(error.indices) < len(data):
            return _locate_points(space, data.without(error.indices), label, factory, width)
        listed = ", ".join(f"{names[i]} at {tuple(data.points[i].tolist())}" for i in error.indices[:5])
        count = len(error.indices)
        fault = NOT_IN_CLOUD if space.on_cloud else "outside the mesh"
        raise OutsideMeshError(f"{label}: {count} of {len(data)} {fault}: {listed}", error.indices) from None
    if factory is not None and factory.timeline is not None and data.expression is None:
        operator = factory.timeline.spread(operator, np.repeat(times, columns))
    tags = [f", component {index}" if len(available) > 1 else "" for index in chosen]
    row_names = [name + _time_suffix(time) + tag for name, time in zip(names, times, strict=True) for tag in tags]
    return LocatedObservations.of(
        operator,
        np.repeat(data.points, columns, axis=0),
        values=data.values.ravel(),
        noise=data.noise.ravel(),
        block=np.tile([available[index][0] for index in chosen], len(data)),
        names=np.array(row_names, object),
        component=np.tile(chosen, len(data)),
        times=np.repeat(times, columns),
        quantity=np.tile(terms, len(data)),
        quantity_entry=np.repeat(np.arange(len(data)), columns),
        **noise_columns(data),
        **covariance_columns(data.covariance, data.points, columns),
    )


def _copy_numbers(data: Observations) -> Array:
    """Return which copy of a repeated point of a ``VertexOnlyMesh`` each row means. Each time is counted anew."""
    if data.copies is not None:
        return data.copies
    return duplicate_indices(data.points if data.times is None else np.column_stack([data.points, data.times]))


def _time_suffix(time: float) -> str:
    """Return the end of an observation's name that gives its ``time``, if it has one."""
    return "" if np.isnan(time) else f" at time {time:g}"
