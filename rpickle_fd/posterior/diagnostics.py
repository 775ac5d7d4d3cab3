"""What a posterior can say about itself with no true field, in figures and in plain words."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import SolveError
from ..model.model import Model
from ..model.observations import Measurements
from ..parallel.team import Team
from ..samplers.draws import Draws
from ..samplers.metropolis import TRUSTED_SHARE
from .field import FieldPosterior

#: How many samples are run through the forward model.
FORWARD_CHECKS = 20
#: A held-out measurement this many standard deviations from its prediction conflicts with the rest.
CONFLICT = 5.0


@dataclass
class Diagnostics:
    """``findings`` are sentences, ``warnings`` those that call for action, and ``figures`` the numbers in them."""

    findings: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    figures: dict[str, Any] = field(default_factory=dict)

    def __str__(self) -> str:
        return "\n".join([*self.findings, *(f"Warning: {warning}" for warning in self.warnings)])

    def say(self, sentence: str, *, advice: str | None = None, **figures: Any) -> None:
        """Record a finding. With ``advice`` it is a warning."""
        if advice:
            self.warnings.append(f"{sentence} {advice}")
        else:
            self.findings.append(sentence)
        self.figures.update(figures)

    @classmethod
    def of_draws(cls, draws: Draws) -> "Diagnostics":
        """Failed samples, the sampler's own report, and the Monte Carlo error."""
        result, info, count, failed = cls(), draws.info, len(draws.coefficients), len(draws.failed)
        effective = float(count)
        if failed:
            advice = "They are left out, which may narrow the intervals; a larger residual variance helps."
            result.say(f"{failed} of {count + failed} samples did not converge.", advice=advice)
        elif draws.method in ("rpickle", "metropolis"):
            result.say(f"All {count} samples converged.")
        if draws.method == "metropolis":
            effective, rate = info["weights_effective_size"], info["acceptance_rate"]
            result.say(
                f"The Metropolis step accepted {rate:.1%} of the proposals; the weights' effective sample size is "
                f"{effective:.0f}.",
                advice="That is too low to trust." * (min(rate, effective / count) < TRUSTED_SHARE),
            )
            effective = min(effective, count * rate / (2 - rate))
        if draws.method == "nuts":
            effective = info["effective_size_median"]
            result.say(
                f"NUTS had {info['divergences']} divergences, a largest R-hat of {info['r_hat']:.3f} and a median "
                f"effective sample size of {effective:.0f}.",
                advice="The chains may not have mixed." * bool(info["divergences"] or info["r_hat"] > 1.05),
            )
        error = max(effective, 1.0) ** -0.5
        result.say(
            f"The Monte Carlo error of the mean is {error:.0%} of a posterior standard deviation, and that of the "
            f"standard deviation is {error / 2**0.5:.0%} of itself.",
            advice="Take 100 samples or more for steady intervals." * (effective < 50),
            monte_carlo_error=error,
            failed=failed,
        )
        return result

    def add_settings(self, settings: dict[str, Any], notes: list[str]) -> None:
        """What the user should know about how the priors came about."""
        self.findings.extend(notes)
        if failed := settings["failed_forward_solves"]:
            self.say(
                f"{failed} of the {settings['ensemble_size']} forward solves for the state's prior failed.",
                advice="They were left out; more robust solver_parameters would keep them.",
            )
        for kind, scatter in (("parameter", settings["parameter_scatter"]), ("state", max(settings["state_scatter"]))):
            if scatter:
                self.say(
                    f"The {kind} measurements scatter by about {scatter:.2g} more than their stated noise and the "
                    "model explain; that was added to their noise."
                )

    def add_repeats(self, kind: str, data: Measurements) -> None:
        merged = data.merged()
        if len(merged) < len(data):
            repeats = sorted(set(merged.names) - set(data.names))
            self.say(
                f"{len(data)} {kind} measurements were merged into {len(merged)}, since some share a cell or a point "
                f"({'; '.join(repeats[:5])}{'; and more' * (len(repeats) > 5)}). Where those disagree by more than "
                "their noise, the disagreement counts as noise."
            )

    def add_held_out(self, kind: str, names: list[str], errors: list[float], scores: list[float]) -> None:
        """Coverage and conflicts, from the errors of held-out measurements and the same in standard deviations."""
        if not names:
            return
        z = np.abs(scores)
        coverage = float(np.mean(z <= 2))
        low = coverage < 0.9 - 2 * np.sqrt(0.09 / len(z))
        self.say(
            f"Held out in turn, {coverage:.0%} of the {len(z)} {kind} measurements fell inside their 95% intervals; "
            f"the typical error was {np.median(np.abs(errors)):.3g}.",
            advice="The intervals may be too narrow: check the stated noise and the boundary conditions." * bool(low),
            **{f"held_out_coverage_{kind}": coverage},
        )
        conflicts = [k for k in np.argsort(-z) if z[k] > CONFLICT]
        self.figures[f"conflicts_{kind}"] = [names[k] for k in conflicts]
        if conflicts:
            listed = "; ".join(
                f"{names[k]} (by {errors[k]:+.3g}, {z[k]:.0f} standard deviations)" for k in conflicts[:8]
            )
            self.say(
                f"{len(conflicts)} {kind} measurement(s) conflict with what the rest predict: {listed}.",
                advice="Check their values and positions; if they are right, the field changes sharply there.",
            )

    def add_forward_misfit(
        self, model: Model, parameter: FieldPosterior, state: FieldPosterior, data: Measurements, team: Team
    ) -> None:
        """Solve the real PDE for some sampled parameters, and compare the solutions with the state's data."""
        if not len(data):
            return

        def misfit(index: int) -> Array | None:
            y, u = (part.expansion.field(part.coefficients[index]) for part in (parameter, state))
            try:
                return data.operator @ model.solve(y, u) - data.values
            except SolveError:
                return None

        count = len(parameter.coefficients)
        outcomes = team.map(misfit, np.unique(np.linspace(0, count - 1, FORWARD_CHECKS).astype(int)).tolist())
        solved = np.array([outcome for outcome in outcomes if outcome is not None])
        if len(solved) < len(outcomes):
            self.say(
                f"The forward solve failed for {len(outcomes) - len(solved)} of {len(outcomes)} sampled parameters.",
                advice="Check the solver's parameters.",
            )
        for block in np.unique(data.block) if len(solved) else ():
            rows = data.block == block
            rms, noise = (float(np.sqrt(np.mean(a**2))) for a in (solved[:, rows], data.noise[rows]))
            spread = float(data.values[rows].std())
            part = f" in part {block}" if len(state.space.blocks) > 1 else ""
            self.say(
                f"Run through the forward model, sampled parameters miss the state measurements{part} by {rms:.3g} "
                f"(root mean square); the stated noise is {noise:.3g} and the measurements vary by {spread:.3g}.",
                advice="The samples do not reproduce the data well." * bool(rms > 3 * noise and rms > 0.1 * spread > 0),
                **{"forward_misfit" + (f"_{block}" if part else ""): rms},
            )
