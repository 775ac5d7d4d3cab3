"""Leave-one-out predictions of the super-observations, in closed form.

See Rasmussen and Williams, Gaussian Processes for Machine Learning (2006), section 5.4.2.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from rpickle_fd.runtime.arrays import Array
from .marginal_likelihood import stable_cholesky


@dataclass(frozen=True, eq=False)
class LeaveOneOutPredictions:
    """The prediction of each row from all the others. Rows that are excluded are predicted, but predict nothing.

    Attributes:
        errors, variances: each row less its prediction, and the variance of that difference.
        inverse: the inverse of the covariance of the rows that are kept, with zeros for the rest.
    """

    errors: Array
    variances: Array
    inverse: Array

    @classmethod
    def of(cls, covariance: Array, anomaly: Array, excluded: Array) -> "LeaveOneOutPredictions":
        """Predict the rows of ``anomaly``, which has the ``covariance`` C. ``excluded`` is a mask of rows.

        Left out, a kept row i has the variance 1/(C⁻¹)ᵢᵢ, and an error of that times (C⁻¹ anomaly)ᵢ.
        """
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
