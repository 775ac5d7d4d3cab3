"""What a posterior can say about itself with no true field, in figures and in plain words."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from scipy.special import chdtri

from rpickle_fd.forward.spaces.unknowns import Part
from rpickle_fd.inference.driver import Draws
from rpickle_fd.inference.optimization.estimate import MapEstimate
from rpickle_fd.inference.setup import CONFLICT, DegreesOfFreedomForSignal, LeaveOneOut
from rpickle_fd.observations.observation_set import ObservationSet
from rpickle_fd.priors.factors import INACCURATE
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.findings import Finding
from .fitted import KINDS, NAMED, listed, remarks_on_anisotropy
from .monte_carlo import monte_carlo_errors

#: Other minima are a cause for a warning unless one has this share of the posterior.
DOMINANT = 0.99
#: The data hardly inform a number if they leave this share of its deviation, or a field if they fix less than this
#: many directions of it. Two numbers whose posterior correlation is higher cannot be told apart.
UNCHANGED, FEW_DIRECTIONS, ENTANGLED = 0.9, 0.5, 0.9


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
        result = cls()
        result.add_remarks(draws.remarks)
        error, error_of_std = monte_carlo_errors(draws)
        result.say(
            f"The Monte Carlo error of the mean is {error:.1%} of a posterior standard deviation, and that of the "
            f"standard deviation is {error_of_std:.1%} of itself.",
            advice="Take 100 samples or more for steady intervals." if round(error**-2) < 50 else None,
            monte_carlo_error=error,
            monte_carlo_error_of_std=error_of_std,
            failed=len(draws.failed),
        )
        return result

    def add_remarks(self, remarks: Iterable[Finding]) -> None:
        for remark in remarks:
            self.say(remark.sentence, advice=remark.advice)

    def add_settings(self, settings: dict[str, Any], notes: list[str]) -> None:
        """What the user should know about how the priors came about."""
        self.findings.extend(notes)
        self.add_remarks(remarks_on_anisotropy(settings))
        if settings.get("root") == "sparse":
            error = settings["root_error"]
            self.say(
                f"The prior's sparse root gives its standard deviations to within {error:.1%}.",
                advice="Give parameter_modes, or a rougher kernel." if error > INACCURATE else None,
            )

    def add_minima(self, estimate: MapEstimate) -> None:
        """What the search for other minima found."""
        search, minima = estimate.search, estimate.minima
        if search is None:
            return
        weights = [1.0] if minima is None else minima.weights.tolist()
        self.figures |= {"search": asdict(search), "minima_weights": weights}
        lost = f" ({search.lost} did not converge)" if search.lost else ""
        found = f"{search.found} minima" if search.found > 1 else "no other minimum"
        sentence = f"Descents from {search.starts} draws of the prior{lost} found {found} of the loss."
        if len(weights) == 1:
            self.say(sentence + " One has all the weight." * (search.found > 1))
        else:
            shares = " : ".join(f"{weight:.1%}" for weight in weights[:NAMED])
            shares += " and smaller ones" * (len(weights) > NAMED)
            advice = (
                "The data allow several answers, so a mean and a standard deviation say little: look at the samples, "
                "or measure what tells the answers apart."
            )
            self.say(
                f"{sentence} The samples start from {len(weights)} of them, in the proportions {shares}.",
                advice=advice if weights[0] < DOMINANT else None,
            )
        if not search.complete:
            self.say(
                "The search is not complete: new minima kept turning up, or descents broke off.",
                advice=f"A better answer may have been missed: give starts={4 * search.starts}, or a narrower prior.",
            )

    def add_strain(self, mode: Array, measurements: int) -> None:
        """The data move the MAP in at most as many directions as there are of them, by about one deviation each."""
        count = min(measurements, len(mode))
        if measurements and mode @ mode > chdtri(count, 1e-5):
            strain = float(np.sqrt(mode @ mode / count))
            advice = "The intervals may miss the truth: check the prior's mean, or widen the prior."
            self.say(
                f"To fit the data the estimate has to move {strain:.1f} times as far as the prior expects.",
                advice=advice if strain > 3 else None,
            )

    def add_learned(self, learned: DegreesOfFreedomForSignal, parts: list[Part], coefficients: list[Array]) -> None:
        """Which unknowns the data hardly inform, and which numbers they cannot tell apart.

        That is ``learned`` from the linearization at the MAP, which the sampled ``coefficients`` of a part may refute.
        """
        numbers = [part.name for part in parts if part.space.scalar]
        covariance = np.reshape(learned.covariance, (len(numbers), len(numbers)))
        left = np.sqrt(np.maximum(np.diag(covariance), 1e-12))
        weak = [
            part.name
            for part, count in zip(parts, learned.directions, strict=True)
            if not part.space.scalar and count < FEW_DIRECTIONS
        ]
        weak += [name for name, share in zip(numbers, left, strict=True) if share > UNCHANGED]
        sampled = {part.name: each for part, each in zip(parts, coefficients, strict=True)}
        weak = [name for name in weak if _could_be_prior(sampled[name])]
        self.figures["informed_directions"] = dict(zip((part.name for part in parts), learned.directions, strict=True))
        self.figures["hardly_informed"] = weak
        self.figures["entangled"] = []
        if weak:
            self.say(
                f"The data hardly inform {', '.join(weak)}: the posterior there is about the prior.",
                advice="Add measurements that are sensitive to it, or make sure of its prior.",
            )
        for first, second in zip(*np.triu_indices(len(numbers), 1), strict=True):
            correlation = covariance[first, second] / (left[first] * left[second])
            if abs(correlation) > ENTANGLED:
                self.figures["entangled"].append([numbers[first], numbers[second]])
                self.say(
                    f"The data cannot tell {numbers[first]} from {numbers[second]}: their correlation is "
                    f"{correlation:+.2f}.",
                    advice="Use their samples together, or add a measurement that depends on only one of them.",
                )

    def add_repeats(self, kind: str, names: Array, merged: Array) -> None:
        if len(merged) < len(names):
            repeats = [name[:60] for name in sorted(set(merged) - set(names))]
            shown = repeats if len(repeats) <= 5 else [*repeats[:5], "and more"]
            self.say(
                f"{len(names)} {kind} measurements were merged into {len(merged)}, since some share a cell or a point "
                f"({'; '.join(shown)}). Where those disagree by more than "
                "their noise, the disagreement counts as noise."
            )

    def add_held_out(self, held_out: LeaveOneOut, data: ObservationSet) -> None:
        """Coverage and conflicts, from how each measurement is predicted by the others."""
        names = np.array(held_out.names)
        errors = np.array(held_out.errors)
        deviations = np.array(held_out.deviations)
        z = np.abs(errors / deviations)
        is_outlier = np.isin(np.arange(len(z)), held_out.outliers)
        for kind in KINDS:
            of_kind = np.array([data.groups[number].kind == kind for number in held_out.groups], dtype=bool)
            if not of_kind.any():
                continue
            table = {"names": names, "errors": errors, "deviations": deviations}
            self.figures[f"held_out_{kind}"] = {name: column[of_kind].tolist() for name, column in table.items()}
            self._add_coverage(kind, errors[of_kind & ~is_outlier], z[of_kind & ~is_outlier], is_outlier[of_kind].any())
            conflicts = [k for k in np.argsort(-z) if of_kind[k] and (z[k] > CONFLICT or is_outlier[k])]
            self.figures[f"conflicts_{kind}"] = names[conflicts].tolist()
            kept = [
                f"{names[k]} (by {errors[k]:+.3g}, {z[k]:.0f} standard deviations)"
                for k in conflicts
                if not is_outlier[k]
            ]
            if kept:
                self.say(
                    f"{len(kept)} {kind} measurement(s) conflict with what the rest predict, but kept their weight: "
                    f"{listed(kept)}.",
                    advice="Check their values and positions; if they are right, the field changes sharply there.",
                )

    def _add_coverage(self, kind: str, errors: Array, z: Array, has_outliers: bool) -> None:
        coverage = float(np.mean(z <= 2))
        median = float(np.median(np.abs(errors)))
        rms = float(np.sqrt(np.mean(errors**2)))
        low = coverage < 0.9 - 2 * np.sqrt(0.09 / len(z))
        which = " that kept their weight" * bool(has_outliers)
        advice = "The intervals may be too narrow: check the stated noise and the boundary conditions."
        self.say(
            f"Held out in turn, {coverage:.0%} of the {len(z)} {kind} measurements{which} fell inside their 95% "
            f"intervals, with a median absolute error of {median:.3g} and a root mean square error of {rms:.3g}. These "
            "are predictions of the linearized problem.",
            advice=advice if low else None,
            **{
                f"held_out_coverage_{kind}": coverage,
                f"held_out_median_error_{kind}": median,
                f"held_out_rms_error_{kind}": rms,
            },
        )


def _could_be_prior(coefficients: Array) -> bool:
    """Whether samples of standard normal ``coefficients``, a row for each, have not clearly moved or narrowed."""
    count, size = coefficients.shape
    has_moved = count * np.sum(coefficients.mean(axis=0) ** 2) > chdtri(size, 1e-4)
    has_narrowed = np.einsum("ij,ij->", coefficients, coefficients) < UNCHANGED**2 * chdtri(count * size, 1 - 1e-4)
    return not (has_moved or has_narrowed)
