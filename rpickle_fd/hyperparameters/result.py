"""Turns the last fit of empirical Bayes into the final hyperparameters, with their diagnostics."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rpickle_fd.inference.hyperparameters import DegreesOfFreedomForSignal, Hyperparameters, LeaveOneOut
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.findings import Finding
from .components import CovarianceModel
from .empirical_bayes import EmpiricalBayes
from .leave_one_out import LeaveOneOutPredictions
from .linear_model import LinearGaussianModel
from .marginal_likelihood import MarginalLikelihood, covariance_of
from .matern_components import MaternVariance, MicroscaleVariance
from .matern_family import MaternFamily
from .outliers import OutlierResult

#: With fewer distinct measurements of a field than this, the diagnostics say how far its prior was widened.
FEW_MEASUREMENTS = 30


def final_hyperparameters(empirical_bayes: EmpiricalBayes, with_model_error_effect: bool) -> Hyperparameters:
    """Return the fitted hyperparameters, with each prior widened by one standard error. Collective over the mesh.

    They come with the leave-one-out predictions and the degrees of freedom for signal.
    """
    linear_model = empirical_bayes.linear_model
    superobs = linear_model.superobs
    covariance_model = empirical_bayes.fit.covariance_model
    excluded = np.isin(superobs.single, list(empirical_bayes.outliers))
    anomaly = linear_model.anomaly(empirical_bayes.outliers)
    fixed = linear_model.fixed_covariance({})
    fitted = LeaveOneOutPredictions.of(fixed + covariance_of(linear_model, covariance_model), anomaly, excluded)
    weights = fitted.inverse @ np.where(excluded, 0.0, anomaly)

    materns = [each for each in covariance_model if isinstance(each, MaternVariance)]
    standard_errors = MarginalLikelihood(linear_model, empirical_bayes.outliers).standard_errors(covariance_model)
    widened = dict(covariance_model)
    for component in materns:
        widened |= _widened(covariance_model, component, standard_errors[component])
    hyperparameters = empirical_bayes.hyperparameters(widened)
    findings: list[Finding] = []
    for component in materns:
        field = component.field
        variance = covariance_model[component][0]
        prior = hyperparameters.priors[field.index]
        assert prior is not None
        if prior.mean is not None:  # It was left open, and moves to its posterior value.
            # Kriging of the constant: its variance times the data's sensitivity to it times C⁻¹ anomaly.
            shift = variance * linear_model.sensitivities[field.index].column_sums @ weights
            hyperparameters = hyperparameters.with_prior(field.index, replace(prior, mean=prior.mean + float(shift)))
        if field.spec.variance is None:
            findings += _report_prior(field, widened[component][0] / variance)

    effect = None
    if with_model_error_effect:
        effect = (np.diag(linear_model.model_error) / fitted.variances)[superobs.is_single]
    predictions = LeaveOneOutPredictions.of(fixed + covariance_of(linear_model, widened), anomaly, excluded)
    return replace(
        hyperparameters,
        model_error_effect=effect,
        leave_one_out=_leave_one_out(linear_model, predictions, empirical_bayes.outlier_result),
        findings=findings,
        degrees_of_freedom=_degrees_of_freedom(linear_model, covariance_model, fitted.inverse),
    )


def _leave_one_out(
    linear_model: LinearGaussianModel, predictions: LeaveOneOutPredictions, outlier_result: OutlierResult
) -> LeaveOneOut:
    """Return the ``predictions`` of the unaveraged observations.

    A suspect that was cleared has bent the fit toward itself, so it gets the prediction by which it was tested.
    """
    is_single = linear_model.superobs.is_single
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


def _widened(covariance_model: CovarianceModel, component: MaternVariance, standard_errors: Array) -> CovarianceModel:
    """Return the components of one field with a higher variance, or with a shorter length if the variance was given."""
    if component.field.spec.variance is None:
        factor = np.exp(standard_errors[0])
        own = _components_of_field(covariance_model, component.field.index)
        return {each: np.append(factor * values[0], values[1:]) for each, values in own.items()}
    values = covariance_model[component].copy()
    values[1:2] -= standard_errors[1:2]
    return {component: values}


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


def _report_prior(field: MaternFamily, widening: float) -> Iterator[Finding]:
    """Report a prior that rests on few or on equal observations. Its variance was multiplied by ``widening``."""
    direct = field.direct
    subject = field.spec.subject
    if len(direct) < FEW_MEASUREMENTS:
        yield Finding(
            f"With only {len(direct)} distinct measurement(s) of {subject} the prior is a cautious one: its "
            f"variance is {widening:.1f} times the most likely, which is one standard error more."
        )
    if not len(direct) or np.ptp(direct) <= 1e-10 * np.abs(direct).max():
        yield Finding(
            f"The measurements of {subject} show no variation, so the search for its variance was centred on 1, "
            "which suits a logarithm. Give the variance if you know it."
        )
