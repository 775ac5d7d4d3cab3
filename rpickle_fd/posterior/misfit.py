"""Whether the samples reproduce the measurements, each judged by its own noise and any fitted scatter."""

import numpy as np
from scipy.stats import binom, chi2, norm

from ..arrays import Array
from ..errors import SolveError
from ..model.model import Model
from ..parallel.team import Team
from ..problem.data import AllData
from .diagnostics import Diagnostics
from .field import FieldPosterior

#: How many samples are checked, and how many where each of a free state needs a forward solve.
CHECKED, SOLVED = 20, 5
#: A warning needs misses that the noise would give with at most this probability.
CHANCE = 1e-4


def add_misfit(
    diagnostics: Diagnostics,
    model: Model,
    team: Team,
    fields: tuple[FieldPosterior, FieldPosterior],
    data: AllData,
    scatter: Array,
    rows: Array,
    noise: Array,
    linearized: bool = False,
    expanded: bool = False,
) -> None:
    """Judge the measurements ``rows`` by ``noise``. A ``linearized`` or ``expanded`` state is solved for again."""
    readings, values, count = data.readings(rows), data.joined("values")[rows], len(fields[0].coefficients)
    if not len(rows):
        return

    def misses(index: int) -> Array | None:
        y, u = (field.expansion.field(field.coefficients[index]) for field in fields)
        if linearized:
            u = fields[1].map_coefficients
        try:
            return readings(y, model.solution(y, u).u if linearized or expanded else u) - values
        except SolveError:
            return None

    chosen = np.unique(np.linspace(0, count - 1, SOLVED if linearized else CHECKED).astype(int))
    outcomes = team.map(misses, chosen.tolist(), "checking the samples")
    solved = [outcome for outcome in outcomes if outcome is not None]
    if len(solved) < len(outcomes):
        diagnostics.say(
            f"The forward solve failed for {len(outcomes) - len(solved)} of {len(outcomes)} sampled parameters.",
            advice="Give more robust solver_parameters, or a narrower prior.",
        )
    if not solved:
        return
    squares = np.mean(np.square(solved), axis=0)
    remedy = "Check their values and noise, the boundary conditions, and that the prior allows them."
    if linearized:
        remedy = "The PDE is too nonlinear for the Laplace approximation to keep to the data: method='rpickle' does."
    elif expanded:
        remedy = "Lower residual_variance and keep more modes, or leave the state free, as it is by default."
    names, stated, of_state = data.joined("names")[rows], data.joined("noise")[rows], data.of_state[rows]
    for number in np.unique(data.group[rows]):
        mine, group = data.group[rows] == number, data.groups[number]
        ratios, spread = np.sqrt(squares[mine]) / noise[mine], float(values[mine].std())
        sentence = (
            f"{'Run through the forward model, sampled parameters' if group.kind == 'state' else 'The samples'} miss "
            f"the {group.label} by {_rms(squares[mine] ** 0.5):.3g} (root mean square), which is {_rms(ratios):.2g} "
            f"times their noise; they vary by {spread:.3g}."
        )
        if poor := _too_large(ratios):
            worst = np.argsort(-ratios)[: np.clip(np.sum(ratios > 3), 1, 5)]
            listed = "; ".join(f"{names[mine][k]} ({ratios[k]:.2g} times)" for k in worst)
            sentence += f" The samples do not reproduce the data well, least of all {listed}."
        diagnostics.say(sentence, advice=remedy * poor)
        added = _rms(np.sqrt(np.maximum(noise[mine] ** 2 - stated[mine] ** 2 - scatter[number], 0.0)))
        if not expanded and added > _rms(np.hypot(stated[mine], np.sqrt(scatter[number]))):
            diagnostics.say(
                f"The {group.label} were given a noise of {added:.2g}, as a closer fit would not be numerically sound.",
                advice="Keep more parameter_modes if you gave them, and check that the PDE determines the state."
                * bool(added > 0.05 * spread > 0),
            )
    blocks = data.joined("block")[rows]
    for block in np.unique(blocks[of_state]):
        name = "forward_misfit" + f"_{block}" * (len(fields[1].space.blocks) > 1)
        diagnostics.figures[name] = _rms(squares[of_state & (blocks == block)] ** 0.5)


def expanded_noise(data: AllData, scatter: Array) -> tuple[Array, Array]:
    """The state's measurements and their noise. An expanded state is to fit exact ones to 3% of their spread."""
    values, spread = data.joined("values"), data.spreads
    exact = 0.03 * np.where(spread > 0, spread, np.sqrt(data.group_means(values**2)) + 1e-300)
    noise = np.sqrt(data.joined("noise") ** 2 + scatter[data.group])
    return np.flatnonzero(data.of_state), np.where(noise > 0, noise, exact[data.group])[data.of_state]


def _too_large(ratios: Array) -> bool:
    """All together, any one, or a minority."""
    count = len(ratios)
    together = _rms(ratios) > max(1.5, np.sqrt(chi2.isf(CHANCE, count) / count))
    one = ratios.max() > norm.isf(CHANCE / 2 / count)
    return bool(together or one or binom.sf(np.sum(ratios > 3) - 1, count, 2 * norm.sf(2.8)) < CHANCE)


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
