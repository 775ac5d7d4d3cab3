"""Whether the samples reproduce the measurements, each judged by its own errors, stated and fitted."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.stats import binom, chi2, norm

from rpickle_fd.forward.models.base import ForwardModel
from rpickle_fd.observations.located import DERIVED
from rpickle_fd.observations.observation_set import ObservationSet
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import SolveError
from rpickle_fd.runtime.findings import Finding, Standard
from rpickle_fd.runtime.mpi.executor import mesh_executor

if TYPE_CHECKING:
    from rpickle_fd.posterior.posterior import Posterior

#: How many samples are checked, and how many where their states are linearized.
CHECKED, CHECKED_IF_LINEARIZED = 20, 5
#: A warning needs misses that the noise would give with at most this probability.
CHANCE = 1e-4
TOO_NONLINEAR = "The PDE is too nonlinear for the Laplace approximation to keep to the data: the default method does."


def add_misfit(posterior: "Posterior", model: ForwardModel, standard: Standard) -> None:
    """Add to the ``posterior``'s diagnostics. Collective."""
    data = standard.data
    rows = standard.rows
    if not len(rows):
        return
    diagnostics = posterior.diagnostics
    outcomes = _misses(posterior, model, standard)
    solved = [outcome for outcome in outcomes if outcome is not None]
    if len(solved) < len(outcomes):
        diagnostics.say(
            f"The forward solve failed for {len(outcomes) - len(solved)} of {len(outcomes)} sampled parameters.",
            advice="Give more robust solver_parameters, or a narrower prior.",
        )
    if not solved:
        return
    misses = np.sqrt(np.mean(np.square(solved), axis=0))
    ratios = np.sqrt(np.mean(standard.whitening.times(np.transpose(solved)) ** 2, axis=1))
    counted = ~standard.errors.is_outlier(data)[rows]
    at_map = ratios
    if posterior.draws.linearized:
        at_map = np.abs(
            standard.whitening.times((data.readings(*posterior.arrays(None)) - data.joined("values"))[rows])
        )
    for group in np.unique(data.group[rows[counted]]):
        mine = counted & (data.group[rows] == group)
        # Where the MAP misses the data too, the linearization is not to blame.
        remedy = TOO_NONLINEAR if posterior.draws.linearized and not _too_large(at_map[mine]) else standard.remedy
        diagnostics.add_remarks([_of_group(data, rows[mine], misses[mine], ratios[mine], remedy)])
        diagnostics.add_remarks(_of_added_noise(standard, mine))
    blocks = data.joined("block")[rows]
    of_state = data.of_state[rows] & counted
    mixed = len(posterior.spaces[1].blocks) > 1
    for block in np.unique(blocks[of_state & (blocks != DERIVED)]):
        name = f"forward_misfit_{block}" if mixed else "forward_misfit"
        diagnostics.figures[name] = _rms(misses[of_state & (blocks == block)])


def _misses(posterior: "Posterior", model: ForwardModel, standard: Standard) -> list[Array | None]:
    """Readings less values for some of the samples, with states that solve the PDE; None where that fails."""
    readings = standard.data.readings.take(standard.rows)
    values = standard.data.joined("values")[standard.rows]
    linearized = posterior.draws.linearized

    def one(index: int) -> Array | None:
        y, u = posterior.arrays(index)
        if linearized or not standard.solved:
            try:
                u = model.solution(y, posterior.estimate.state if linearized else u).u
            except SolveError:
                return None
        return readings(y, u) - values

    count = CHECKED_IF_LINEARIZED if linearized else CHECKED
    chosen = np.unique(np.linspace(0, len(posterior) - 1, count).astype(int))
    return mesh_executor(model.comm, posterior.ensemble).map(one, chosen.tolist(), "checking the samples")


def _of_group(data: ObservationSet, rows: Array, misses: Array, ratios: Array, remedy: str) -> Finding:
    """The ``ratios`` of the ``rows`` of one group are their ``misses``, whitened."""
    group = data.groups[data.group[rows[0]]]
    spread = float(data.joined("values")[rows].std())
    subject = "Run through the forward model, sampled parameters" if group.kind == "state" else "The samples"
    variation = f"; they vary by {spread:.3g}" if spread else ""
    sentence = (
        f"{subject} miss the {group.label} by {_rms(misses):.3g} (root mean square), "
        f"which is {_rms(ratios):.2g} times the noise{variation}."
    )
    if not _too_large(ratios):
        return Finding(sentence)
    names = data.joined("names")[rows]
    worst = np.argsort(-ratios)[: np.clip(np.sum(ratios > 3), 1, 5)]
    listed = "; ".join(f"{names[k]} ({ratios[k]:.2g} times)" for k in worst)
    return Finding(f"{sentence} The samples do not reproduce the data well, least of all {listed}.", remedy)


def _of_added_noise(standard: Standard, mine: Array) -> list[Finding]:
    """A word if the loss has added more to the noise of one group's rows than was stated and fitted."""
    data = standard.errors.added_to(standard.data)
    rows = standard.rows[mine]
    known = data.joined("noise")[rows] ** 2
    added = _rms(np.sqrt(np.maximum(standard.noise[mine] ** 2 - known, 0.0)))
    if not standard.in_loss or added <= _rms(np.sqrt(data.variances[rows])):
        return []
    label = data.groups[data.group[rows[0]]].label
    spread = float(data.joined("values")[rows].std())
    sentence = f"The {label} were given a noise of {added:.2g}, as a closer fit would not be numerically sound."
    advice = "Keep more parameter_modes if you gave them, and check that the PDE determines the state."
    return [Finding(sentence, advice if added > 0.05 * spread > 0 else None)]


def _too_large(ratios: Array) -> bool:
    """All together, any one, or a minority."""
    count = len(ratios)
    together = _rms(ratios) > max(1.5, np.sqrt(chi2.isf(CHANCE, count) / count))
    one = ratios.max() > norm.isf(CHANCE / 2 / count)
    return bool(together or one or binom.sf(np.sum(ratios > 3) - 1, count, 2 * norm.sf(2.8)) < CHANCE)


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
