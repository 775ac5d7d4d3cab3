"""The Matérn priors that one field may have, as far as the user left them open, with their geometric anisotropy."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import scipy.linalg as la

from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.inference.posing.prior_specs import PriorSpec
from rpickle_fd.linalg.distributed import RowDistributedMatrix
from rpickle_fd.observations.located import LocatedObservations
from rpickle_fd.priors.factors import FactorBuilder
from rpickle_fd.priors.fields import KernelField
from rpickle_fd.priors.kernels import Matern
from rpickle_fd.priors.normal import read_mean
from rpickle_fd.runtime.arrays import Array
from .inducing_points import InducingPoints

#: A kernel is evaluated as a dense matrix on up to this many nodes, and through a Vecchia factor on more.
DENSE_NODES = 1000
#: The smoothnesses that are tried. The first is also that of the microscale variation.
SMOOTHNESSES = (0.5, 1.5, 2.5)
#: The correlation length of the microscale variation, as a share of the nodes' spacing.
MICROSCALE_LENGTH = 0.2
#: The shortest length, the middle of its hyperprior and the longest, as shares of the domain's diameter.
SHORTEST, TYPICAL_LENGTH, LONGEST = 0.01, 0.15, 1.5
#: The bounds of each coefficient of an anisotropy. In the plane, one at its bound gives a length ratio of about 300.
COEFFICIENT_BOUNDS = (-4.0, 4.0)
#: A domain is thin if it is this many times as long as it is wide.
THIN_ASPECT_RATIO = 3.0


@dataclass(frozen=True, eq=False)
class Anisotropy:
    """A family of anisotropies of a kernel: ``origin`` times exp(Σ c_k ``basis``[k]), for coefficients c.

    The exponent is a symmetric matrix without trace, so no direction is special.

    Attributes:
        basis: an orthonormal basis of the symmetric matrices without trace.
        can_rotate: False where the space is periodic, or has no height. The axes are then those of its coordinates.
        origin: the transform for c = 0. Its largest factor is 1.
    """

    basis: Array
    can_rotate: bool
    origin: Array

    @classmethod
    def candidates(cls, space: Space) -> list["Anisotropy"]:
        """Return the families to try on ``space``: none on a line, and else the one about isotropy.

        The layers of a thin domain are far from isotropic, so there a family about the domain's shape comes first.
        """
        embedding = space.embedding
        can_rotate = embedding.places is space.points
        identity = np.eye(space.points.shape[1])
        axes = np.unique(embedding.axes[np.ptp(embedding.places, axis=0) > 1e-9 * embedding.diameter])
        if len(axes) < 2:
            return []
        units = identity[axes]
        basis = [np.diag(contrast @ units) for contrast in la.helmert(len(axes))]
        if can_rotate:
            pairs = [np.outer(first, second) for first, second in combinations(units, 2)]
            basis += [(pair + pair.T) / np.sqrt(2) for pair in pairs]
        isotropic = cls(np.array(basis), can_rotate, identity)

        covariance = np.cov(space.points[:, axes].T)
        squares, directions = la.eigh(covariance if can_rotate else np.diag(np.diag(covariance)))
        if not 1e-12 < squares[0] / squares[-1] < THIN_ASPECT_RATIO**-2:
            return [isotropic]
        origin = identity.copy()
        origin[np.ix_(axes, axes)] = directions * np.sqrt(squares / squares[-1]) @ directions.T
        return [replace(isotropic, origin=origin), isotropic]

    def __len__(self) -> int:
        return len(self.basis)

    def principal_axes(self, coefficients: Array) -> tuple[Array, Array | None]:
        """Return the factors on the correlation length, and their directions as columns (None for the coordinates')."""
        transform = self.origin @ la.expm(np.tensordot(coefficients, self.basis, 1))
        if not self.can_rotate or np.array_equal(transform, np.eye(len(transform))):
            return np.diag(transform), None
        vectors, factors, _ = la.svd(transform)  # The longest comes first.
        largest = vectors[np.argmax(np.abs(vectors), axis=0), np.arange(len(vectors))]
        return factors, vectors * np.sign(largest)


class MaternFamily:
    """A field whose Matérn prior is being estimated. It is part number ``index`` of the unknowns.

    Attributes:
        direct: the field's direct observations that are no outliers, less the mean that was given.
        level: their average, where no mean was given.
        mean: the mean that was given, or else that level.
        levels: a column for each level of the given mean that is uncertain.
        typical: the variance on which the hyperprior is centred.
        anisotropy: the families of anisotropy that may be tried.
        fine_length: the correlation length of the microscale variation.
    """

    def __init__(self, index: int, spec: PriorSpec, data: LocatedObservations, factors: FactorBuilder) -> None:
        self.index = index
        self.spec = spec
        self._data = data
        self._factors = factors
        self._space = space = spec.part.space
        self.diameter = space.embedding.diameter
        self.anisotropy = Anisotropy.candidates(space)
        nodes_a_side = space.size ** (1 / space.dimension)
        self.fine_length = MICROSCALE_LENGTH * self.diameter / nodes_a_side
        given = read_mean(0.0 if spec.mean is None else spec.mean, space)
        self._given = given.values
        self.levels = given.mean_factor
        self._inducing_points: dict[float, InducingPoints | None] = {}

    def centre_on(self, kept: Array) -> None:
        """Set the mean and the typical variance from the direct observations in the mask ``kept``."""
        operator = self._data.operator[kept]
        self.direct = self._data.values[kept] - operator @ self._given
        self.level = float(self.direct.mean()) if self.spec.mean is None else None
        self.mean = self._given + (self.level or 0.0)
        unknown = np.ones((len(self.direct), 1)) if self.spec.mean is None else operator @ self.levels
        self.typical = self.spec.variance or _residual_variance(self.direct, unknown)

    def projected_covariance(
        self, sensitivity: RowDistributedMatrix, kernel: Matern, like: Matern | None = None
    ) -> Array:
        """Return SᵀC S for the ``sensitivity`` S and the covariance C of ``kernel``.

        A Vecchia factor of C has the neighbours of the kernel ``like``, if one is given.
        """
        field = KernelField.of(self._space, self.mean, kernel)
        if self._space.size <= DENSE_NODES:
            whole = sensitivity.columns()
            return whole.T @ field.covariance(slice(None), slice(None)) @ whole
        return self._factors.vecchia(field, like=like).projected_covariance(sensitivity)

    def inducing_points(self, smoothness: float) -> InducingPoints | None:
        """Return the inducing points for kernels of this ``smoothness``; None for a coarse mesh or a given length."""
        # A differentiable field needs kriging that keeps its slopes. Such kriging would make a rough field rougher.
        smoothness = min(smoothness, SMOOTHNESSES[1])
        if smoothness not in self._inducing_points and self.spec.length is None:
            typical = Matern(smoothness, 1.0, TYPICAL_LENGTH * self.diameter)
            self._inducing_points[smoothness] = InducingPoints.of(self._space, self._factors, typical)
        return self._inducing_points.get(smoothness)


def _residual_variance(values: Array, unknown: Array) -> float:
    """Return the variance of ``values`` about their best fit by the ``unknown`` columns, or 1 if that is zero."""
    basis = la.orth(unknown) if unknown.size else unknown[:, :0]
    rest = values - basis @ (basis.T @ values)
    if not rest @ rest > 1e-20 * (values @ values):
        return 1.0
    return float(rest @ rest) / max(len(values) - basis.shape[1], 1)
