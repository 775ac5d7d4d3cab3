"""Turns the last fit of empirical Bayes into the final hyperparameters, with their diagnostics."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rpickle_fd.inference.hyperparameters import DegreesOfFreedomForSignal, Hyperparameters, LeaveOneOut
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.findings import Finding
from .averaging import averaged_hyperparameters, rescaled
from .components import CovarianceModel
from .empirical_bayes import EmpiricalBayes
from .leave_one_out import LeaveOneOutPredictions
from .linear_model import LinearGaussianModel
from .marginal_likelihood import MarginalLikelihood, covariance_of
from .matern_components import MaternVariance, MicroscaleVariance
from .matern_family import MaternFamily
from .outliers import OutlierResult


def final_hyperparameters(empirical_bayes: EmpiricalBayes, with_model_error_effect: bool) -> Hyperparameters:
    """Return the central hyperparameters and their draws. Collective over the mesh.

    They come with the leave-one-out predictions and the degrees of freedom for signal.
    """
    linear_model, outliers = empirical_bayes.linear_model, empirical_bayes.outliers
    superobs = linear_model.superobs
    likelihood = MarginalLikelihood(linear_model, outliers)
    covariance_model = rescaled(likelihood.with_stated_priors(empirical_bayes.fit.covariance_model))
    excluded = np.isin(superobs.single, list(outliers))
    covariance = linear_model.fixed_covariance({}) + covariance_of(linear_model, covariance_model)
    predictions = LeaveOneOutPredictions.of(covariance, likelihood.anomaly, excluded)
    weights = predictions.inverse @ np.where(excluded, 0.0, likelihood.anomaly)
    for component, values in covariance_model.items():
        if isinstance(component, MaternVariance) and (field := component.field).level is not None:
            # An open mean moves to its kriging estimate: its variance times the data's sensitivity times C⁻¹ anomaly.
            field.level += float(values[0] * linear_model.sensitivities[field.index].column_sums @ weights)

    effect = None
    if with_model_error_effect:
        effect = (np.diag(linear_model.model_error) / predictions.variances)[superobs.is_single]
    hyperparameters = averaged_hyperparameters(empirical_bayes)
    if linear_model.inputs.has_facies:  # Their linearization predicts nothing.
        return hyperparameters
    return replace(
        hyperparameters,
        model_error_effect=effect,
        leave_one_out=_leave_one_out(linear_model, predictions, empirical_bayes.outlier_result),
        findings=[finding for field in empirical_bayes.fields.values() for finding in _report_equal_values(field)],
        degrees_of_freedom=_degrees_of_freedom(linear_model, covariance_model, predictions.inverse),
    )


def _leave_one_out(
    linear_model: LinearGaussianModel, predictions: LeaveOneOutPredictions, outlier_result: OutlierResult
) -> LeaveOneOut:
    """Return the ``predictions`` of the unaveraged observations with Gaussian noise.

    A suspect that was cleared has bent the fit toward itself, so it gets the prediction by which it was tested.
    """
    is_single = linear_model.superobs.is_single & linear_model.data.column("is_gaussian")[linear_model.superobs.single]
    rows = linear_model.superobs.single[is_single]
    errors = predictions.errors[is_single]
    variances = predictions.variances[is_single]
    for place in np.flatnonzero(np.isin(rows, list(outlier_result.suspects))):
        errors[place], variances[place] = outlier_result.suspects[rows[place]]
    return LeaveOneOut(rows, errors, np.sqrt(variances))


def _components_of_field(covariance_model: CovarianceModel, index: int) -> CovarianceModel:
    """Return the components that make up the prior of part ``index`` of the unknowns."""
    return {
        each: values
        for each, values in covariance_model.items()
        if isinstance(each, MaternVariance | MicroscaleVariance) and each.field.index == index
    }


def _degrees_of_freedom(
    linear_model: LinearGaussianModel, covariance_model: CovarianceModel, inverse: Array
) -> DegreesOfFreedomForSignal:
    """Return the degrees of freedom for signal, from the ``inverse`` C⁻¹ of the super-observations' covariance.

    A part of the unknowns has tr(C⁻¹ its own covariance). The unknown numbers are left with the covariance I − G C⁻¹Gᵀ.
    """
    specs = linear_model.inputs.prior_specs
    directions = {}
    for index, spec in enumerate(specs):
        fitted = covariance_of(linear_model, _components_of_field(covariance_model, index))
        directions[spec.part.name] = float(np.vdot(inverse, linear_model.stated_covariances[index] + fitted))
    slopes = {
        spec.part.name: np.sqrt(spec.field.variance) * linear_model.sensitivities[index].column_sums
        for index, spec in enumerate(specs)
        if spec.field is not None and spec.part.space.scalar
    }
    G = np.reshape(list(slopes.values()), (len(slopes), len(inverse)))
    return DegreesOfFreedomForSignal(directions, list(slopes), np.eye(len(G)) - G @ inverse @ G.T)


def _report_equal_values(field: MaternFamily) -> Iterator[Finding]:
    """Report a prior whose variance is open, and whose own observations do not show its size."""
    direct = field.direct
    if field.spec.variance is None and (not len(direct) or np.ptp(direct) <= 1e-10 * np.abs(direct).max()):
        yield Finding(
            f"The measurements of {field.spec.subject} show no variation, so the search for its variance was centred "
            "on 1, which suits a logarithm. Give the variance if you know it."
        )
