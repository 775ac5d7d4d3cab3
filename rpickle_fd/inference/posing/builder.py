"""The parts of a problem with a free state: the parameter's root, and the noise with which the data enter the loss."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from rpickle_fd.forward.graph.solution import ForwardSolution
from rpickle_fd.inference.reduced import FreeState
from rpickle_fd.inference.scaling import state_units
from rpickle_fd.inference.setup import Hyperparameters
from rpickle_fd.priors.factors import ACCURATE, INACCURATE, FactorBuilder, PriorMap, anomalies
from rpickle_fd.priors.fields import GaussianField, SnapshotField
from rpickle_fd.priors.stacked import stacked
from rpickle_fd.priors.vecchia import VecchiaFactor
from rpickle_fd.runtime.arrays import Array, stream
from rpickle_fd.runtime.errors import SolveError
from .arguments import Inputs

#: For a forward solve that fails.
ADVICE = (
    "Check that solve(F == 0, u, bcs) converges for the prior's mean and that the boundary conditions make the "
    "solution unique. If the PDE has no solution there, move that mean or rewrite the unknown. Otherwise pass more "
    "robust solver_parameters, start the state at a better initial guess, or give a prior with a smaller variance."
)
#: Exact data are fitted to this share of the prior's deviation of their kind: of one component in one group. Squared,
#: it is half the digits of a double, which leaves the other half to the solves. A noise that the user states may go
#: down to ``FINEST``.
EXACT, FINEST = 1e-4, 1e-6
#: The noise is at least this many times the norm of the errors that a forward solve leaves in a group's readings.
ABOVE_ROUNDING = 100.0
#: The prior's deviations are estimated from this many linearized draws.
DRAWS = 16


@dataclass(frozen=True, eq=False)
class DataScales:
    """The prior's deviation of each measurement's kind and of each part of the state, and the noise that counts."""

    spread: Array
    units: Array
    noise: Array


class ProblemBuilder:
    """Poses one problem after another for the same inputs. The ranks of one mesh use it together."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        self._parts = inputs.model.unknowns.parts
        #: The direct measurements of each part of the unknowns, and what makes its roots.
        self.direct = [inputs.data.of_part(index, part) for index, part in enumerate(self._parts)]
        expand = partial(inputs.expand, together=False)
        self.roots = [
            FactorBuilder(part.space, data, expand) for part, data in zip(self._parts, self.direct, strict=True)
        ]
        self._given: dict[int, SnapshotField | VecchiaFactor] = {}
        #: Those of the latest problem.
        self.scales: DataScales

    def whole(self, index: int, prior: GaussianField, final: bool = False) -> SnapshotField | VecchiaFactor:
        """The root of a part's ``prior`` before any data. That of the user's own prior is made once."""
        if prior is not self._inputs.prior_specs[index].field:
            return self.roots[index].whole(prior, INACCURATE if final else None)
        if index not in self._given:
            self._given[index] = self.roots[index].whole(prior, ACCURATE)
        return self._given[index]

    def parts(
        self, priors: list[GaussianField], choice: Hyperparameters, final: bool = False, looseness: float = 0.0
    ) -> tuple[PriorMap, FreeState]:
        """``looseness`` adds that share of their prior deviation to the noise of the state's data."""
        inputs, data = self._inputs, self._inputs.data
        wanted = inputs.settings.parameter_modes if final else None
        fitted = choice.errors.added_to(data)
        in_loss = data.of_state.copy()
        roots: list[PriorMap] = []
        tail = None
        draws = np.empty((inputs.model.unknowns.size, DRAWS))
        for index, prior in enumerate(priors):
            mine = np.flatnonzero(data.parameter.block == index)
            whole = self.whole(index, prior, final)
            direct = fitted.of_part(index, self._parts[index])
            draws[self._parts[index].place] = anomalies(whole, stream(0, "spread", index), DRAWS)
            if wanted is not None:
                modes = inputs.all_modes(prior.conditioned(direct), together=False)
                roots.append(modes.truncated(wanted))
                tail = modes.modes[:, len(roots[0]) :] if inputs.settings.truncation_error else None
            else:
                part, in_loss[mine] = self.roots[index].conditioned(whole, direct)
                roots.append(part)
        root = stacked(roots, [part.place for part in self._parts])
        start, solution = self._start(root, choice)
        self.scales = scales = self._scales(solution, draws, choice.errors.is_outlier(data))
        variance = choice.errors.own_variances(data, scales.noise) + data.of_state * (looseness * scales.spread) ** 2
        if tail is not None:
            left_out = tail @ stream(0, "tail").standard_normal((tail.shape[1], 64))
            variance += self._variances(solution, left_out)[0]
        rows = np.flatnonzero(in_loss)
        units = np.array(choice.units or scales.units) if inputs.settings.scale_residual else None
        return root, FreeState(data, choice.errors, rows, np.sqrt(variance[rows]), start, solution.u, units)

    def _start(self, root: PriorMap, choice: Hyperparameters) -> tuple[Array, ForwardSolution]:
        model = self._inputs.model
        if choice.fields is not None:
            start = root.coefficients_of(choice.fields[0])
            try:
                return start, model.solution(root.field(start), choice.fields[1])
            except SolveError:
                pass
        try:
            return np.zeros(len(root)), model.solution(root.mean)
        except SolveError as error:
            raise SolveError(f"for the prior's mean, {error}. {ADVICE}") from None

    def _scales(self, solution: ForwardSolution, draws: Array, wild: Array) -> DataScales:
        model, data = self._inputs.model, self._inputs.data
        y, u = solution.y, solution.u
        of_data, of_state = self._variances(solution, draws)
        predicted = data.readings(y, u)
        values = np.where(wild, predicted, data.joined("values"))
        size = np.sqrt(data.component_means(predicted**2 + values**2))
        spread = np.sqrt(data.component_means(of_data))
        if not np.isfinite(size + spread).all():
            label = data.groups[data.group[np.argmin(np.isfinite(size + spread))]].label
            raise SolveError(
                f"at the prior's mean, the model's values or derivatives for the {label} are NaN. Move that mean to "
                "where the model is differentiable"
            )
        # Where the parameter has no effect to first order, as when nothing flows, the data's own size must do.
        spread = np.where(spread > 1e-12 * size, spread, np.where(size > 0, size, 1.0))
        errors = np.sqrt(data.component_sums((data.readings(y, u + solution.error()) - predicted) ** 2))
        # A power of two hides the differences of rounding between one split of the mesh and another.
        least = 2.0 ** np.ceil(np.log2(ABOVE_ROUNDING * np.maximum(errors, 1e-15 * size) + 1e-300))
        noise = np.maximum(data.joined("noise"), np.where(data.joined("exact"), EXACT, FINEST) * spread)
        units = np.empty(0)
        steady = model.steady
        if steady is not None:
            units = state_units(steady, u, of_state)[[block.start for block in steady.state_space.blocks]]
        return DataScales(spread, units, np.maximum(noise, least))

    def _variances(self, solution: ForwardSolution, draws: Array) -> tuple[Array, Array]:
        """Those of the readings and of a steady state, to first order, for ``draws`` of the parameter's anomaly."""
        data = self._inputs.data
        slopes = data.readings.slopes(solution.y, solution.u)
        if self._inputs.model.steady is None:
            change = slopes.jvp(draws, solution.jvp(draws, entries=slopes.entries))
            return np.mean(change**2, axis=1), np.empty(0)
        du = solution.jvp(draws)
        change = slopes.jvp(draws, du[slopes.entries])
        return np.mean(change**2, axis=1), np.mean(du**2, axis=1)
