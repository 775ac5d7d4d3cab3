"""Numbers that tell whether a run in a folder was started from the same inputs, on any number of ranks."""

import json
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from rpickle_fd.forward.models.base import ForwardModel
from rpickle_fd.inference.posing.formulation import Formulation
from rpickle_fd.inference.posing.inputs import InversionInputs
from rpickle_fd.inference.posing.prior_specs import prior_signature
from rpickle_fd.linalg.quantile_map import SCORES
from rpickle_fd.observations.distributions import NoiseDistribution
from rpickle_fd.observations.located import LocatedObservations, join_columns
from rpickle_fd.priors.fields import probe_covariance
from rpickle_fd.priors.normal import read_mean
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.files.records import plain
from .state_comparison import state_fields

#: Another split of the mesh may change a number by this share of itself, and by this share of the largest of its kind.
ROUNDING_OF_VALUE, ROUNDING_OF_LARGEST = 1e-10, 1e-12
#: A number that is computed from the mesh has the rounding errors of at most this many coordinates.
ROUNDINGS = 8
#: Rounding cannot have changed a measured value by this share of its noise.
NOISE = 1e-4
#: The name of TAO's tolerance. It may be loosened, since the stored results then meet it too.
TOLERANCE = "tao_gatol"


class Fingerprint:
    """Arrays and plain ``values``, named as a message would name them.

    Unless it is added with a tolerance, an array may differ by rounding, and by ``of_largest`` of its largest entry.
    """

    def __init__(self, values: Mapping[str, Any], of_largest: float = ROUNDING_OF_LARGEST) -> None:
        self.values: dict[str, Any] = {}
        self._tolerances: dict[str, Array | float] = {}
        self._of_largest = of_largest
        self.update(values)

    def add(self, name: str, value: Any, tolerance: Array | float | None = None) -> None:
        """Add one value. An array may have a ``tolerance`` for each entry."""
        self.values[name] = value if isinstance(value, np.ndarray) else json.loads(json.dumps(value, default=plain))
        if tolerance is not None:
            self._tolerances[name] = tolerance

    def update(self, values: Mapping[str, Any]) -> None:
        """Add several ``values`` by name, with the default tolerance."""
        for name, value in values.items():
            self.add(name, value)

    def differences(self, stored: Mapping[str, Any]) -> list[str]:
        """Say what differs from the ``stored`` values, beyond the rounding that another split of the mesh brings."""
        found = []
        for name in {**stored, **self.values}:
            old = stored.get(name)
            new = self.values.get(name)
            if isinstance(old, np.ndarray) or isinstance(new, np.ndarray):
                if not self._same_arrays(name, old, new):
                    found.append(f"the {name}")
            elif old != new and not (name == TOLERANCE and self.values[name] > stored[name]):
                found.append(f"{name} (was {old!r}, now {new!r})")
        return found

    def _same_arrays(self, name: str, old: object, new: object) -> bool:
        """Return whether the ``old`` and the ``new`` value are arrays that agree within the tolerance for ``name``."""
        if not isinstance(old, np.ndarray) or not isinstance(new, np.ndarray) or old.shape != new.shape:
            return False
        tolerance = self._tolerances.get(name, _rounding(old, of_largest=self._of_largest))
        return bool(np.isclose(new, old, rtol=0, atol=tolerance, equal_nan=True).all())


def model_fingerprint(model: ForwardModel) -> Fingerprint:
    """Return the fingerprint of the meshes, the unknowns, and the equations at fixed test fields. Collective."""
    origin, points = _nodes(model)
    fingerprint = Fingerprint({"mesh": points}, _mesh_rounding(origin, points))
    fingerprint.add("mesh position", origin, _rounding(origin))
    fingerprint.update(model.signature(*_test_fields(model)))
    fingerprint.add("times that are kept", [state.kept for state in model.states])
    if len(model.unknowns.items) > 1:
        fingerprint.add("unknowns", [unknown.name for unknown in model.unknowns])
    return fingerprint


def data_fingerprint(model: ForwardModel, parameter: LocatedObservations, state: LocatedObservations) -> Fingerprint:
    """Return the fingerprint of the observations: their values, positions, noise and expressions. Collective."""
    fingerprint = Fingerprint({}, _mesh_rounding(*_nodes(model)))
    y, u = _test_fields(model)
    _add_data(fingerprint, "parameter", parameter, y, (y, u))
    _add_data(fingerprint, "state", state, u, (y, u))
    return fingerprint


def inputs_fingerprint(formulation: Formulation) -> Fingerprint:
    """Return the fingerprint of the observations, the priors, the settings and the seed. Collective."""
    inputs = formulation.inputs
    model = inputs.model
    fingerprint = data_fingerprint(model, inputs.parameter_data, inputs.state_data)
    _add_priors(fingerprint, inputs)
    fingerprint.update({**inputs.settings.described(), "seed": inputs.seed})
    kinds = np.zeros(model.state_size, dtype=int)
    for number, field in enumerate(state_fields(model.states)):
        kinds[field.entries] = number
    for name, value in formulation.fingerprint().items():  # The values of a whole state are compared field by field.
        fingerprint.add(name, value, _rounding(value, kinds) if np.shape(value) == kinds.shape else None)
    return fingerprint


def _test_fields(model: ForwardModel) -> tuple[Array, Array]:
    """Return fixed, irregular arrays y and u."""
    rng = np.random.Generator(np.random.PCG64(0))  # Its uniform stream is the same in every version of NumPy.
    return 0.5 + rng.random(model.unknowns.size), 0.5 + rng.random(model.state_size)


def _nodes(model: ForwardModel) -> tuple[Array, Array]:
    """Return the position of the first node of the model's fields, and the offsets of all nodes from it."""
    points = join_columns([each.space.points for each in (*model.unknowns, *model.states) if not each.space.scalar])
    origin = np.nan_to_num(points[0])
    return origin, np.nan_to_num(points - origin)


def _mesh_rounding(origin: Array, offsets: Array) -> float:
    """Return the relative rounding of numbers that come from the mesh. It shows far from the origin, as in UTM."""
    spacing = np.ptp(offsets, axis=0).max() / len(offsets) ** (1 / offsets.shape[1])
    return ROUNDING_OF_LARGEST + (ROUNDINGS * np.spacing(np.abs(origin).max()) / spacing if spacing else 0.0)


def _add_data(
    fingerprint: Fingerprint, name: str, data: LocatedObservations, field: Array, fields: tuple[Array, Array]
) -> None:
    """Add the ``data`` of one test ``field``. Derived observations are evaluated at both ``fields``."""
    order = np.lexsort([data.noise, data.values, *data.points.T])
    values = data.values[order]
    noise = data.noise[order]
    # One component of one set has one unit, and within it the noise tells what is small.
    sets = np.column_stack([data.data_set, data.block, data.component])[order]
    kinds = np.unique(sets, axis=0, return_inverse=True)[1].ravel()
    noticeable = np.where(noise > 0, NOISE * noise + 1e-14 * np.abs(values), np.inf)
    fingerprint.add(f"{name} data", values, np.minimum(_rounding(values, kinds), noticeable))
    fingerprint.add(f"noise of the {name} data", noise, np.minimum(_rounding(noise, kinds), NOISE * noise))
    fingerprint.add(f"positions of the {name} data", (data.operator @ field)[order])
    if data.trusted.any():
        fingerprint.add(f"{name} data with outliers=False", data.trusted[order].astype(float))
    if not data.is_gaussian.all():
        fingerprint.add(f"censoring of the {name} data", data.censored[order].astype(float))
        signatures = {each: _signature(each) for each in set(data.distribution)}
        fingerprint.add(
            f"distribution of the {name} data's noise",
            np.array([signatures[each] for each in data.distribution[order]]),
            1e-6,
        )
    if data.noise_blocks():
        fingerprint.add(f"covariance of the {name} data", *_correlated_noise_signature(data, order, kinds))
    if derived := [rows @ quantity.values(*fields) for quantity, rows in data.derived()]:
        predictions = np.sum(derived, axis=0)[order]
        fingerprint.add("measured expressions", predictions, _rounding(predictions, kinds))


def _add_priors(fingerprint: Fingerprint, inputs: InversionInputs) -> None:
    """Add what the user gave of each prior."""
    for index, spec in enumerate(inputs.prior_specs):
        name = f"prior of unknown {index}:" if index else "prior"
        if spec.marginal is not None:
            fingerprint.add(f"{name} marginal", spec.marginal(SCORES))
        for which, hyperprior in spec.hyperpriors.items():
            fingerprint.add(f"{name} distribution of the {which}", hyperprior(SCORES))
            fingerprint.add(f"{name} kernel", [spec.smoothness, spec.variance, spec.length, spec.axes])
        if spec.field is not None:
            fingerprint.update(prior_signature(name, spec.field) | {f"{name} rank": spec.field.rank})
            continue
        if spec.mean is not None:
            mean = read_mean(spec.mean, spec.part.space)
            fingerprint.add(f"{name} mean", mean.values)
            if mean.mean_factor.size:
                fingerprint.add(f"{name} mean's deviation and zones", probe_covariance(mean.mean_factor.T))
        if spec.variance != inputs.settings.variance:
            fingerprint.add(f"{name} variance", spec.variance)


def _signature(distribution: NoiseDistribution | None) -> float:
    """Return a checksum of the kind of a ``distribution`` of noise, its degrees of freedom and its scale's prior."""
    if distribution is None:
        return 0.0
    of_scale = np.log(distribution.scale(SCORES)) @ np.cos(SCORES + 1) if distribution.is_sampled else 0.0
    return float(zlib.crc32(distribution.label.encode()) % 1000 + np.log(getattr(distribution, "dof", 1.0)) + of_scale)


def _correlated_noise_signature(data: LocatedObservations, order: Array, kinds: Array) -> tuple[Array, Array]:
    """Return a checksum of the correlated noise for each observation, in this ``order``; and their tolerances.

    The checksum is the observation's variance plus a fixed weighted sum of its covariances with some of its block.
    """
    sums = np.zeros(len(data))
    for rows, errors in data.noise_blocks():
        some = np.arange(0, len(rows), max(len(rows) // 100, 1))
        sums[rows] = errors.variances() + errors.between(slice(None), some) @ (1.5 + np.cos(some))
    return sums[order], _rounding(sums[order], kinds)


def _rounding(values: Array, kinds: Array | None = None, of_largest: float = ROUNDING_OF_LARGEST) -> Array:
    """Return how far each of ``values`` may be off. Values with the same number in ``kinds`` share their units."""
    sizes = np.abs(np.nan_to_num(values, posinf=0.0, neginf=0.0))
    if kinds is None:
        return ROUNDING_OF_VALUE * sizes + of_largest * sizes.max(initial=0.0)
    largest = np.zeros(kinds.max(initial=0) + 1)
    np.maximum.at(largest, kinds, sizes)
    return ROUNDING_OF_VALUE * sizes + of_largest * largest[kinds]
