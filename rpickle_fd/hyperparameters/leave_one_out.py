"""How each row of the summary is predicted from all the others."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from rpickle_fd.runtime.arrays import Array
from .marginal_likelihood import stable_cholesky


@dataclass(frozen=True, eq=False)
class LeaveOneOutPredictions:
    """Each row less what the others predict for it, and the variance of that. Rows that are aside predict nothing.

    ``inverse`` is that of the covariance of the rows that are kept, with zeros for the rest.
    """

    errors: Array
    variances: Array
    inverse: Array

    @classmethod
    def of(cls, covariance: Array, anomaly: Array, excluded: Array) -> "LeaveOneOutPredictions":
        """Held out, a kept row i has the variance 1/(C⁻¹)ᵢᵢ, and is missed by that times (C⁻¹ anomaly)ᵢ."""
        kept = np.ix_(~excluded, ~excluded)
        inverse = np.zeros_like(covariance)
        inverse[kept] = la.cho_solve((stable_cholesky(covariance[kept]), True), np.eye(np.sum(~excluded)))
        weights = inverse @ np.where(excluded, 0.0, anomaly)
        variances = 1 / np.where(excluded, 1.0, np.diag(inverse))
        errors = weights * variances

        cross = covariance[excluded]
        whole = np.diag(covariance)[excluded]
        errors[excluded] = anomaly[excluded] - cross @ weights
        variances[excluded] = np.maximum(whole - np.sum(cross @ inverse * cross, axis=1), 1e-12 * whole)
        return cls(errors, variances, inverse)

    @property
    def scores(self) -> Array:
        """The sizes of the errors in standard deviations."""
        return np.abs(self.errors) / np.sqrt(self.variances)
