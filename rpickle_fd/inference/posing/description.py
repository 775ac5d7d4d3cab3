"""Describes how a problem was posed, in the plain values of ``posterior.settings`` and in findings."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from rpickle_fd.inference.hyperparameters import Hyperparameters, MaternHyperparameters
from rpickle_fd.inference.problem import Problem, Provenance
from rpickle_fd.inference.settings import Settings
from rpickle_fd.observations.fitted_noise import FittedNoise
from rpickle_fd.priors.factors import FITTED_PRIOR_TOLERANCE
from rpickle_fd.priors.fields import KernelField
from rpickle_fd.priors.matrices.factor import CholeskyField
from rpickle_fd.priors.normal import PriorMean
from rpickle_fd.priors.stacked import unstack_factors
from rpickle_fd.priors.transformed import Facies
from rpickle_fd.priors.vecchia import VecchiaFactor
from rpickle_fd.runtime.findings import Finding, listed
from .formulation import Formulation
from .inputs import InversionInputs
from .prior_specs import MATERN_SETTINGS, PriorSpec


def provenance_of(problem: Problem, formulation: Formulation, hyperparameters: Hyperparameters) -> Provenance:
    """Complete the provenance that the ``formulation`` gave its ``problem``."""
    inputs, prior = formulation.inputs, problem.prior.gaussian
    priors = {
        spec.part.name: _describe_prior(spec, estimated)
        for spec, estimated in zip(inputs.prior_specs, hyperparameters.priors, strict=True)
    }
    # The first prior that was left open is described at the top, as is the only one.
    found = dict(min(priors.values(), key=lambda description: "prior" in description))
    if len(priors) > 1:
        found["priors"] = priors
    found |= {"residual_variance": problem.residual_variance, **problem.provenance.settings}
    given = inputs.settings.described()
    chosen = [name for name, value in given.items() if value is None and found.get(name) is not None]

    factor_errors = [part.relative_error for part in unstack_factors(prior) if isinstance(part, VecchiaFactor)]
    settings = given | found | _describe_noise(inputs, hyperparameters.noise)
    settings |= {
        "state": formulation.name,
        "root": "sparse" if factor_errors else "modes",
        "root_error": max(factor_errors, default=0.0),
        "parameter_modes": len(prior),
        "parameter_variance_share": prior.variance_fraction,
        "chosen_from_data": chosen,
    }
    findings = [*hyperparameters.findings, *_report_priors(settings), *problem.provenance.findings]
    findings += _report_replicates(inputs)
    return Provenance(
        settings, replace(hyperparameters, linearization_point=None, latent_point=None, averaging=None), findings
    )


def _describe_prior(spec: PriorSpec, estimated: MaternHyperparameters | None) -> dict[str, Any]:
    """Return the kind of a prior that the user gave whole, or else its hyperparameters, stated and estimated."""
    if spec.marginal is not None:
        return {"prior": "facies" if isinstance(spec.marginal, Facies) else "a distribution"}
    if isinstance(spec.field, KernelField) or spec.hyperpriors:
        return {"prior": "a kernel"}
    if isinstance(spec.field, CholeskyField):
        return {"prior": "a covariance matrix or operator"}
    if estimated is None:
        return {"prior": "normal" if spec.part.space.scalar else "an ensemble"}
    given = {name: getattr(spec, name) for name in MATERN_SETTINGS if getattr(spec, name) is not None}
    stated = {name: value for name, value in Settings(**given).described().items() if name in given}
    if isinstance(spec.mean, PriorMean):
        stated |= spec.mean.as_settings()
    return {name: value for name, value in asdict(estimated).items() if name != "scores"} | stated


def _describe_noise(inputs: InversionInputs, noise: FittedNoise) -> dict[str, Any]:
    """Return the extra noise as standard deviations, of each group and at most in each field; and correlated noise."""
    pairs = list(zip(inputs.data.groups, np.sqrt(noise.extra_variances).tolist(), strict=True))

    def largest(kind: str, block: int | None = None) -> float:
        matching = [value for group, value in pairs if group.kind == kind and block in (None, group.block)]
        return max(matching, default=0.0)

    blocks = max(len(state.space.blocks) for state in inputs.model.states)
    return {
        "parameter_scatter": largest("parameter"),
        "state_scatter": [largest("state", block) for block in range(blocks)],
        "scatter": {group.label: value for group, value in pairs},
        "shared_errors": {
            each.label(inputs.data): {
                **{name: getattr(each.kernel, name) for name in ("smoothness", "variance", "length")},
                "in_time": each.in_time,
                "noise_factor": each.independent_fraction**0.5,
            }
            for each in noise.correlated
        },
    }


def _report_priors(settings: dict[str, Any]) -> Iterator[Finding]:
    """Report each estimated anisotropy, and the accuracy of a Vecchia approximation."""
    for name, prior in settings.get("priors", {"the parameter": settings}).items():
        lengths = prior.get("length")
        if "length" in settings["chosen_from_data"] and np.ndim(lengths):
            axes = np.round(prior.get("axes") or np.eye(len(lengths)), 2) + 0.0
            directions = [", ".join(f"{entry:.2f}" for entry in axis) for axis in axes.T]
            along = [f"{length:.3g} along ({axis})" for length, axis in zip(lengths, directions, strict=True)]
            yield Finding(
                f"The fitted prior is anisotropic: the correlation length of {name} is {' and '.join(along)}."
            )
    if settings["root"] == "sparse":
        error = settings["root_error"]
        yield Finding(
            f"The prior's Vecchia approximation gives its standard deviations to within {error:.1%}.",
            "Give parameter_modes, or a rougher kernel." if error > FITTED_PRIOR_TOLERANCE else None,
        )


def _report_replicates(inputs: InversionInputs) -> Iterator[Finding]:
    """Report the observations that were merged."""
    given = {"parameter": inputs.parameter_data, "state": inputs.state_data}
    for kind, data in given.items():
        merged = getattr(inputs.data, kind)
        if len(merged) < len(data):
            names = [name[:60] for name in sorted(set(merged.names) - set(data.names))]
            yield Finding(
                f"{len(data)} {kind} measurements were merged into {len(merged)}, since some share a cell or a point "
                f"({listed(names)}). Where those disagree by more than their noise, the disagreement counts as noise."
            )
