"""Recognizes a forward model by solving it again where a stored run has been.

A fingerprint reads the PDE at arbitrary fields, where a term may vanish or be lost in rounding. A reference solve is
made where the terms matter: at the estimates of a run, and at its most extreme samples.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from rpickle_fd.forward.models.base import ForwardModel
from rpickle_fd.observations.observation_set import ObservationSet
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import SolveError
from rpickle_fd.runtime.files.records import storable
from .state_comparison import StateComparison

#: The share of the size of its terms by which rounding may change the prediction of an observation.
PREDICTION_ROUNDING = 1e-10

Sample = TypeVar("Sample")


@storable("reference_solve")
@dataclass(frozen=True, eq=False)
class ReferenceSolve:
    """The solution ``u`` of a model for the unknowns ``y``.

    Attributes:
        errors: the error that the solve left in each scalar field of the state.
        predictions: what the observation operator gave for y and u, if there were observations.
    """

    y: Array
    u: Array
    errors: Array
    predictions: Array | None

    @classmethod
    def of(
        cls, model: ForwardModel, data: ObservationSet | None, y: Array, guess: Array | None
    ) -> "ReferenceSolve | None":
        """Solve the ``model`` for ``y``. Return None if that fails. Collective over the mesh."""
        comparison = StateComparison(model.states)
        try:
            solution = model.solution(y, guess)
            comparison.record_error(solution.error())
        except SolveError:
            return None
        return cls(y, solution.u, comparison.errors, None if data is None else data.operator(y, solution.u))

    def changed_prediction(self, data: ObservationSet) -> str | None:
        """Name an observation whose operator no longer gives the stored prediction, if there is one."""
        y, u, old = self.y, self.u, self.predictions
        new = data.operator(y, u)
        if old is None or old.shape != new.shape:
            return "other observations are merged"
        linear = data.operator.jacobian(y, u).linear
        sizes = np.abs(new) + np.nan_to_num(
            abs(linear.parameter_matrix) @ np.abs(y) + abs(linear.state_matrix) @ np.abs(u)
        )
        is_same = np.isclose(new, old, rtol=0, atol=PREDICTION_ROUNDING * np.nan_to_num(sizes), equal_nan=True)
        if is_same.all():
            return None
        row = int(np.argmin(is_same))
        return f"{data.column('names')[row]} read {old[row]:.9g} and now reads {new[row]:.9g}"


def changed_state(
    model: ForwardModel, comparison: StateComparison, y: Array, stored: Array, source: Array | None = None
) -> str | None:
    """Say how the solution of ``model`` for ``y`` differs from the ``stored`` one, if it does. Collective.

    NaN in ``stored`` stands for a value that was not kept. The solve starts from the model's own guess. If that fails,
    or finds another solution, it is repeated from the stored state.
    """
    try:
        solution = model.solution(y, None, source)
        comparison.record_error(solution.error())
        stored = np.where(np.isnan(stored), solution.u, stored)
        difference = comparison.difference(stored, solution.u)
    except SolveError as error:
        difference = f"the PDE can no longer be solved: {error}"
    if difference is None or np.isnan(stored).any():
        return difference
    try:
        solution = model.solution(y, stored, source)
        # A solver may take the guess for converged, so its next step counts too.
        return comparison.difference(stored, solution.u + solution.error())
    except SolveError:
        return difference


def most_extreme(
    samples: Iterable[Sample], model: ForwardModel, arrays: Callable[[Sample], tuple[Array, Array]]
) -> list[Sample]:
    """Return the samples with the least and the greatest value, and mean, of each unknown and of the state.

    ``arrays`` gives a sample's y and u, with NaN for the values of u that it does not keep.
    """
    leaders: dict[int, tuple[float, int, Sample]] = {}
    for number, sample in enumerate(samples):
        y, u = arrays(sample)
        fields = [*(y[part.place] for part in model.unknowns.parts), u[~np.isnan(u)]]
        scores = [score for field in fields for score in (field.max(), -field.min(), field.mean(), -field.mean())]
        for kind, score in enumerate(scores):
            if kind not in leaders or score > leaders[kind][0]:
                leaders[kind] = score, number, sample
    by_number = {number: sample for _, number, sample in leaders.values()}
    return [by_number[number] for number in sorted(by_number)]
