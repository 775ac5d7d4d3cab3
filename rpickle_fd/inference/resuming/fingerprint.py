"""Numbers that tell whether a run in a folder was started from the same inputs, on any number of ranks."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from rpickle_fd.inference.optimization.tao import default_gatol
from rpickle_fd.inference.posing.arguments import Inputs
from rpickle_fd.inference.posing.prior_specs import prior_signature
from rpickle_fd.observations.located import LocatedObservations, concatenated
from rpickle_fd.priors.fields import probed
from rpickle_fd.priors.normal import read_mean
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.files.hdf5 import Content, plain
from .state_comparison import state_fields

#: Another split of the mesh may change a number by this share of itself, and by this share of the largest of its kind.
OWN, LARGEST = 1e-10, 1e-12
#: A number that is computed from the mesh has the rounding errors of at most this many coordinates.
ROUNDINGS = 8
#: Rounding cannot have changed a measured value by this share of its noise.
NOISE = 1e-4
#: The ends of the names that a run of an earlier format does not have.
NEWER = ("unknowns", " rank", " at some nodes")
#: The record of TAO's tolerance. It is 0 for the default, which depends on the number of coefficients.
TOLERANCE = "tao_gatol"


class Fingerprint:
    """Its ``record`` has arrays and plain values, named as a message would name them. Making one is collective.

    It has the data, the priors and the settings. :meth:`add_run` completes it for a run's folder.
    """

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        self.record: dict[str, Any] = {}
        #: By how much each entry may differ, for arrays whose entries do not share their units.
        self._tolerances: dict[str, Array] = {}
        #: For the other arrays, by what share of their largest entry.
        self._of_largest = LARGEST
        model = inputs.model
        rng = np.random.Generator(np.random.PCG64(0))  # Its uniform stream is the same in every version of NumPy.
        #: Fixed, irregular fields, at which the equation and the measurements are read.
        self._y = 0.5 + rng.random(model.unknowns.size)
        self._u = 0.5 + rng.random(model.state_size)
        self._add_data("parameter", inputs.parameter_data, self._y)
        self._add_data("state", inputs.state_data, self._u)
        self._add_priors()
        self._add_plain({**inputs.settings.described(), "seed": inputs.seed})
        self._add_kind()

    def add_run(self, method: str, options: Mapping[str, Any]) -> None:
        """Add the model, and how it is sampled. Collective."""
        model = self._inputs.model
        spaces = [each.space for each in (*model.unknowns, *model.states) if not each.space.scalar]
        points = concatenated([space.points for space in spaces])
        origin = np.nan_to_num(points[0])
        points = np.nan_to_num(points - origin)
        self.record = {"mesh": points, "mesh position": origin, **model.signature(self._y, self._u), **self.record}
        self._tolerances["mesh position"] = _rounding(origin)
        # Another compiler rounds differences of coordinates otherwise, which shows far from the origin, as in UTM.
        if spacing := np.ptp(points, axis=0).max() / len(points) ** (1 / points.shape[1]):
            self._of_largest += ROUNDINGS * np.spacing(np.abs(origin).max()) / spacing
        tolerance = self._inputs.solver_options.get(TOLERANCE, 0.0)
        self._add_plain({"method": method, **options, TOLERANCE: tolerance})
        if any(state.kept is not None for state in model.states):
            self.record["times that are kept"] = [
                None if each.kept is None else each.kept.tolist() for each in model.states
            ]
        if len(model.unknowns.items) > 1:
            self.record["unknowns"] = [unknown.name for unknown in model.unknowns]

    def differences(self, stored: Content) -> list[str]:
        """What changed, beyond the rounding that another split of the mesh brings."""
        found = []
        for name in {**stored, **self.record}:
            if name not in stored and name.endswith(NEWER):
                continue
            old = stored.get(name)
            new = self.record.get(name)
            if isinstance(old, np.ndarray) or isinstance(new, np.ndarray):
                if not self._same_arrays(name, old, new):
                    found.append(f"the {name}")
            elif name == TOLERANCE:
                if not _is_as_loose(new, old):
                    found.append(f"{name} (was {old or 'the default'}, now {new or 'the default'})")
            elif old != new:
                found.append(f"{name} (was {old!r}, now {new!r})")
        return found

    def _same_arrays(self, name: str, old: object, new: object) -> bool:
        if not isinstance(old, np.ndarray) or not isinstance(new, np.ndarray) or old.shape != new.shape:
            return False
        tolerance = self._tolerances.get(name, _rounding(old, of_largest=self._of_largest))
        return bool(np.isclose(new, old, rtol=0, atol=tolerance, equal_nan=True).all())

    def _add_data(self, name: str, data: LocatedObservations, probe: Array) -> None:
        order = np.lexsort([data.noise, data.values, *data.points.T])
        values = data.values[order]
        noise = data.noise[order]
        # One component of one set has one unit, and within it the noise tells what is small.
        sets = np.column_stack([data.origin, data.block, data.component])[order]
        kinds = np.unique(sets, axis=0, return_inverse=True)[1].ravel()
        noticeable = np.where(noise > 0, NOISE * noise + 1e-14 * np.abs(values), np.inf)
        self._add(f"{name} data", values, np.minimum(_rounding(values, kinds), noticeable))
        self._add(f"noise of the {name} data", noise, np.minimum(_rounding(noise, kinds), NOISE * noise))
        self.record[f"positions of the {name} data"] = (data.operator @ probe)[order]
        if data.trusted.any():
            self.record[f"{name} data with outliers=False"] = data.trusted[order].astype(float)
        if data.noise_blocks():
            self._add(f"covariance of the {name} data", *_shared_errors(data, order, kinds))
        derived = [rows @ term.values(self._y, self._u) for term, rows in data.derived()]
        if derived:
            readings = np.sum(derived, axis=0)[order]
            self._add("measured expressions", readings, _rounding(readings, kinds))

    def _add_priors(self) -> None:
        for index, spec in enumerate(self._inputs.prior_specs):
            name = f"prior of unknown {index}:" if index else "prior"
            if spec.field is not None:
                self.record |= prior_signature(name, spec.field)
                self.record[f"{name} rank"] = spec.field.rank
                continue
            if spec.mean is not None:
                mean = read_mean(spec.mean, spec.part.space)
                self.record[f"{name} mean"] = mean.values
                if mean.levels.size:
                    self.record[f"{name} mean's deviation and zones"] = probed(mean.levels.T)
            if spec.variance != self._inputs.settings.variance:
                self._add_plain({f"{name} variance": spec.variance})

    def _add_kind(self) -> None:
        """What the kind of state adds. Values of the whole state are compared field by field."""
        model = self._inputs.model
        kinds = np.zeros(model.state_size, dtype=int)
        for number, field in enumerate(state_fields(model.states)):
            kinds[field.entries] = number
        for name, value in self._inputs.kind.signature(self._inputs).items():
            self.record[name] = value
            if np.shape(value) == kinds.shape:
                self._tolerances[name] = _rounding(value, kinds)

    def _add(self, name: str, values: Array, tolerance: Array) -> None:
        self.record[name] = values
        self._tolerances[name] = tolerance

    def _add_plain(self, values: Mapping[str, Any]) -> None:
        """As they will be after they have been stored."""
        self.record |= json.loads(json.dumps(values, default=plain))


def _shared_errors(data: LocatedObservations, order: Array, kinds: Array) -> tuple[Array, Array]:
    """For each measurement, its shared variance plus its covariances with some of the others; and their rounding."""
    sums = np.zeros(len(data))
    for rows, errors in data.noise_blocks():
        some = np.arange(0, len(rows), max(len(rows) // 100, 1))
        sums[rows] = errors.variances() + errors.between(slice(None), some) @ (1.5 + np.cos(some))
    return sums[order], _rounding(sums[order], kinds)


def _is_as_loose(new: Any, old: Any) -> bool:
    """Then the stored samples meet the new tolerance too."""
    return new == old or float(new or default_gatol(1)) >= float(old or default_gatol(np.inf))


def _rounding(values: Array, kinds: Array | None = None, of_largest: float = LARGEST) -> Array:
    """How far each of ``values`` may be off. Those with the same number in ``kinds`` share their units."""
    sizes = np.abs(np.nan_to_num(values, posinf=0.0, neginf=0.0))
    if kinds is None:
        return OWN * sizes + of_largest * sizes.max(initial=0.0)
    largest = np.zeros(kinds.max(initial=0) + 1)
    np.maximum.at(largest, kinds, sizes)
    return OWN * sizes + of_largest * largest[kinds]
