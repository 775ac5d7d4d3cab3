"""Whether the samples reproduce the measurements, each judged by its own noise and any fitted scatter."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import binom, chi2, norm

from ..arrays import Array
from ..data.groups import AllData
from ..data.measurements import DERIVED
from ..errors import SolveError

#: How many samples are checked, and how many where each of a free state needs a forward solve.
CHECKED, SOLVED = 20, 5
#: A warning needs misses that the noise would give with at most this probability.
CHANCE = 1e-4
#: By the kind of the sampled states.
REMEDIES = {
    "solved": "Check their values and noise, the boundary conditions, and that the prior allows them.",
    "linearized": "The PDE is too nonlinear for the Laplace approximation to keep to the data: method='rpickle' does.",
    "expanded": "Lower residual_variance and keep more modes, or leave the state free, as it is by default.",
}


@dataclass(frozen=True, eq=False)
class Standard:
    """The measurements ``rows`` of ``data`` are judged by ``noise``, which includes their groups' ``scatter``."""

    data: AllData
    scatter: Array
    rows: Array
    noise: Array

    @classmethod
    def of_expanded_state(cls, data: AllData, scatter: Array) -> "Standard":
        """An expanded state is to fit exact measurements to 3% of their spread."""
        size = np.sqrt(data.group_means(data.joined("values") ** 2))
        exact = 0.03 * np.where(data.spreads > 0, data.spreads, size + 1e-300)
        noise = np.sqrt(data.joined("noise") ** 2 + scatter[data.group])
        noise = np.where(noise > 0, noise, exact[data.group])
        return cls(data, scatter, np.flatnonzero(data.of_state), noise[data.of_state])


def add_misfit(posterior: Any, standard: Standard, states: str) -> None:
    """Add to the ``posterior``'s diagnostics. Unless its ``states`` are "solved", the PDE is solved again."""
    data, scatter, rows, noise = vars(standard).values()
    if not len(rows):
        return
    readings, values = data.readings.take(rows), data.joined("values")[rows]
    diagnostics, model = posterior.diagnostics, posterior.model

    def misses(index: int) -> Array | None:
        y, u = posterior.arrays(index)
        try:
            if states != "solved":
                u = model.solution(y, posterior.estimate.state if states == "linearized" else u).u
        except SolveError:
            return None
        return readings(y, u) - values

    chosen = np.unique(np.linspace(0, len(posterior) - 1, SOLVED if states == "linearized" else CHECKED).astype(int))
    outcomes = model.members(posterior.ensemble).map(misses, chosen.tolist(), "checking the samples")
    solved = [outcome for outcome in outcomes if outcome is not None]
    if len(solved) < len(outcomes):
        diagnostics.say(
            f"The forward solve failed for {len(outcomes) - len(solved)} of {len(outcomes)} sampled parameters.",
            advice="Give more robust solver_parameters, or a narrower prior.",
        )
    if not solved:
        return
    squares = np.mean(np.square(solved), axis=0)
    names, stated, of_state = data.joined("names")[rows], data.joined("noise")[rows], data.of_state[rows]
    for number in np.unique(data.group[rows]):
        mine, group = data.group[rows] == number, data.groups[number]
        ratios, spread = np.sqrt(squares[mine]) / noise[mine], float(values[mine].std())
        sentence = (
            f"{'Run through the forward model, sampled parameters' if group.kind == 'state' else 'The samples'} miss "
            f"the {group.label} by {_rms(squares[mine] ** 0.5):.3g} (root mean square), which is {_rms(ratios):.2g} "
            f"times the noise{f'; they vary by {spread:.3g}' * bool(spread)}."
        )
        if poor := _too_large(ratios):
            worst = np.argsort(-ratios)[: np.clip(np.sum(ratios > 3), 1, 5)]
            listed = "; ".join(f"{names[mine][k]} ({ratios[k]:.2g} times)" for k in worst)
            sentence += f" The samples do not reproduce the data well, least of all {listed}."
        diagnostics.say(sentence, advice=REMEDIES[states] * poor)
        added = _rms(np.sqrt(np.maximum(noise[mine] ** 2 - stated[mine] ** 2 - scatter[number], 0.0)))
        if states != "expanded" and added > _rms(np.hypot(stated[mine], np.sqrt(scatter[number]))):
            diagnostics.say(
                f"The {group.label} were given a noise of {added:.2g}, as a closer fit would not be numerically sound.",
                advice="Keep more parameter_modes if you gave them, and check that the PDE determines the state."
                * bool(added > 0.05 * spread > 0),
            )
    blocks = data.joined("block")[rows]
    for block in np.unique(blocks[of_state & (blocks != DERIVED)]):
        name = "forward_misfit" + f"_{block}" * (len(posterior.spaces[1].blocks) > 1)
        diagnostics.figures[name] = _rms(squares[of_state & (blocks == block)] ** 0.5)


def _too_large(ratios: Array) -> bool:
    """All together, any one, or a minority."""
    count = len(ratios)
    together = _rms(ratios) > max(1.5, np.sqrt(chi2.isf(CHANCE, count) / count))
    one = ratios.max() > norm.isf(CHANCE / 2 / count)
    return bool(together or one or binom.sf(np.sum(ratios > 3) - 1, count, 2 * norm.sf(2.8)) < CHANCE)


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
