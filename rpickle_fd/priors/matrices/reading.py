"""Reads and checks the user's covariance matrix or Firedrake covariance operator, and factors it."""

from typing import Any

import firedrake as fd
import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
import ufl
from pyadjoint import no_annotations
from scipy.sparse.linalg import LinearOperator

from rpickle_fd.forward.spaces.matrices import MatrixReader
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.linalg.vecchia.regressions import NUGGET
from rpickle_fd.priors.eigen import DENSE_LIMIT
from rpickle_fd.priors.fields import probe_vector
from rpickle_fd.priors.normal import PriorMean
from rpickle_fd.runtime.arrays import Array, Operator, kd_tree
from rpickle_fd.runtime.errors import InputError
from rpickle_fd.runtime.internals.firedrake_internals import autoregressive_parts, covariance_class
from .factor import CholeskyFactor, cholesky

#: A relative asymmetry or residual up to this size is taken for rounding error.
ROUNDING = 1e-6
FOR_EACH_COMPONENT = "A vector has one scalar covariance for all its components, or a list of priors with one for each"


def is_kernel(covariance: Any) -> bool:
    """Return whether ``covariance`` is a function of points. Some matrices can be called too."""
    matrices = fd.PETSc.Mat | ufl.form.BaseForm | LinearOperator | covariance_class("CovarianceOperatorBase")
    return callable(covariance) and not isinstance(covariance, matrices)


@no_annotations
def read_covariance(covariance: Any, space: Space, mean: PriorMean) -> CholeskyFactor:
    """Return the factor of a ``covariance`` matrix or operator. It keeps none of the user's objects. Collective."""
    if isinstance(covariance, covariance_class("MixedCovarianceOperator")):
        raise InputError(
            "a MixedCovarianceOperator is the prior of a list of subfunctions of a Function in its space. Give any "
            "other unknown one block, as in prior={y: GaussianPrior(covariance.subcovariances[0])}"
        )
    if isinstance(covariance, covariance_class("CovarianceOperatorBase")):
        _require_space(covariance.function_space(), space, "the covariance operator")
        if type(covariance).apply_action is covariance_class("AutoregressiveCovariance").apply_action:
            return _autoregressive_factor(covariance, space, mean)
        return _matrix_factor(_operator_matrix(covariance, space), mean, "the matrix of the covariance operator")
    if isinstance(covariance, fd.MatrixBase):
        for argument in covariance.arguments():
            _require_space(argument.function_space(), space, "the covariance matrix")
        covariance = covariance.petscmat
    if isinstance(covariance, fd.PETSc.Mat):
        return _matrix_factor(_gathered(covariance, space), mean, "the covariance matrix")
    given = _array_matrix(covariance, space)
    rows = np.argsort(space.positions)
    matrix = given[np.ix_(rows, rows)]
    factor = _matrix_factor(matrix, mean, "the covariance matrix")
    _require_firedrakes_order(matrix, given, space)
    return factor


def _require_space(V: Any, space: Space, name: str) -> None:
    """Refuse a covariance called ``name`` whose function space ``V`` is not that of the unknown."""
    if V.mesh() is not space.mesh or V.ufl_element() != space.V.ufl_element() or V.dim() != space.size:
        hint = f". {FOR_EACH_COMPONENT}" if V.value_shape else ""
        raise InputError(f"{name} is on another function space than the unknown: use its mesh and its element{hint}")


def _array_matrix(given: Any, space: Space) -> Operator:
    """Return a NumPy or SciPy matrix as floats, once it is known to have a row for each node of ``space``."""
    matrix = given if sp.issparse(given) else np.asarray(given if isinstance(given, np.ndarray | list) else None)
    if matrix.dtype.kind not in "biuf":
        raise InputError(
            "the covariance must be a kernel, a real matrix or one of Firedrake's covariance operators, "
            f"not {type(given).__name__}"
        )
    if space.comm.size > 1:
        raise InputError(
            "the rows of a covariance matrix follow Firedrake's numbering, which changes when the mesh is split "
            "between ranks. Give a PETSc matrix with the layout of the space, a kernel or a covariance operator; or "
            "give each rank a whole mesh, with Ensemble(COMM_WORLD, 1)"
        )
    _require_shape(matrix.shape, space)
    return sp.csr_matrix(matrix, dtype=float) if sp.issparse(matrix) else np.asarray(matrix, dtype=float)


def _require_shape(shape: tuple[int, ...], space: Space) -> None:
    """Refuse a covariance matrix of this ``shape`` unless it has a row and a column for each node of ``space``."""
    if shape != (space.size, space.size):
        raise InputError(
            f"the covariance matrix must be {space.size} by {space.size}, with a row for each node, not of shape "
            f"{shape}. {FOR_EACH_COMPONENT}"
        )


def _gathered(matrix: Any, space: Space) -> sp.csr_matrix:
    """Return a PETSc ``matrix`` whole on every rank, in the order of ``space``."""
    _require_shape(matrix.getSize(), space)
    if matrix.getType() == "python" or not matrix.isAssembled():
        raise InputError("the covariance matrix has no entries: assemble it, or give the covariance operator itself")
    if not all(space.comm.allgather(matrix.getLocalSize()[0] == len(space.owned))):
        raise InputError("each rank must own the rows of the covariance matrix whose nodes it owns in the space")
    entries = matrix.convert("aij", fd.PETSc.Mat())
    return MatrixReader(space, entries, space.positions, space.positions, matrix.getSize())(entries)


def _operator_matrix(operator: Any, space: Space) -> Array:
    """Return the dense matrix of any covariance ``operator``, by applying it or its inverse to each unit vector."""
    name, V = type(operator).__name__, operator.function_space()
    instead = "give a sparse matrix, a kernel, or AutoregressiveCovariance(V, L, form=...)"
    if space.size > DENSE_LIMIT:
        raise InputError(
            f"{name} is read as a dense matrix, for at most {DENSE_LIMIT} nodes. For {space.size}, {instead}"
        )

    def matrix_of(apply: Any, unit: Any) -> Array:
        return np.array([space.gather(apply(space.scatter(row, unit))) for row in np.eye(space.size)])

    try:
        if type(operator).apply_action is not covariance_class("CovarianceOperatorBase").apply_action:
            return matrix_of(operator.apply_action, fd.Cofunction(V.dual()))
        return np.linalg.inv(matrix_of(operator.apply_inverse, fd.Function(V)))
    except NotImplementedError:
        raise InputError(f"{name} has neither apply_action nor apply_inverse: write one, or {instead}") from None
    except la.LinAlgError:
        raise InputError(f"the apply_inverse of {name} is singular, so it defines no covariance") from None


def _require_symmetric(matrix: Operator, name: str) -> None:
    """Refuse a ``matrix`` called ``name`` that is not finite, or not symmetric relative to its diagonal."""
    if not np.isfinite(matrix.data if sp.issparse(matrix) else matrix).all():
        raise InputError(f"{name} holds NaN or infinity")
    diagonal = np.abs(matrix.diagonal())
    scaling = sp.diags(np.where(diagonal > 0, diagonal, 1.0) ** -0.5)
    if abs(scaling @ (matrix - matrix.T) @ scaling).max() > ROUNDING:
        raise InputError(f"{name} is not symmetric")


def _matrix_factor(matrix: Operator, mean: PriorMean, name: str) -> CholeskyFactor:
    """Return the factor of a covariance ``matrix`` called ``name``. A nugget lets a singular one be factored."""
    _require_symmetric(matrix, name)
    variances = matrix.diagonal()
    nodes = np.flatnonzero(abs(matrix) @ np.ones(len(variances)))
    if not len(nodes):
        raise InputError(f"{name} is zero")
    regular = (matrix + matrix.T) / 2 + sp.diags_array(NUGGET * variances)
    try:
        order, lower = cholesky(regular[np.ix_(nodes, nodes)])
    except la.LinAlgError:
        raise InputError(
            f"{name} is not positive semi-definite: it has a negative eigenvalue. If that is rounding error, as in "
            "single precision, add a little to the diagonal"
        ) from None
    return CholeskyFactor(mean.values, mean.mean_factor, nodes[order], lower)


def _require_firedrakes_order(matrix: Operator, given: Operator, space: Space) -> None:
    """Refuse a ``given`` matrix that describes a much smoother field than ``matrix``, which is its reordering."""
    count = min(2 * space.dimension + 1, space.size)  # Each node, with a neighbour on each side.
    nodes = np.repeat(np.arange(space.size), count)
    nearest = kd_tree(space.points).query(space.points, count)[1].ravel()

    def semivariance(covariance: Operator) -> float:
        """Return half the summed variances of the differences between neighbours."""
        variances = covariance.diagonal()
        return float(np.sum(variances[nodes] + variances[nearest]) / 2 - np.sum(covariance[nodes, nearest]))

    if 2 * semivariance(given) < semivariance(matrix) - ROUNDING * matrix.diagonal().sum():
        raise InputError(
            "the covariance matrix is read in the order of Function.dat.data, but seems to be in that of "
            "parameter_space.points. If so, give matrix[np.ix_(rows, rows)] with rows = parameter_space.positions"
        )


def _autoregressive_factor(operator: Any, space: Space, mean: PriorMean) -> CholeskyFactor:
    """Return the factor of the covariance w² (K⁻¹M)ᵐ M⁻¹ of an ``AutoregressiveCovariance``.

    The weight w becomes part of K. With m = 0 the covariance is that of m = 2 and K = M.
    """
    mass_form = fd.inner(fd.TrialFunction(space.V), fd.TestFunction(space.V)) * fd.dx
    form, bcs, weight = autoregressive_parts(operator)
    try:
        weight = abs(float(weight))
    except (TypeError, ValueError):
        weight = np.nan
    if not 0 < weight < np.inf:
        raise InputError("the sigma or weight of the covariance operator must be one finite number other than zero")
    steps = max(operator.iterations // 2, 1)
    mass = _gathered(fd.assemble(mass_form, mat_type="aij").petscmat, space)
    diffusion = mass if form is None else _gathered(fd.assemble(form, mat_type="aij").petscmat, space)
    _require_symmetric(diffusion, "the form of the covariance operator")
    free = _free_nodes(bcs, space)
    order, lower = cholesky(mass[free][:, free])
    nodes = free[order]
    diffusion = diffusion[nodes][:, nodes].sorted_indices() / weight ** (1 / steps)
    factor = CholeskyFactor(mean.values, mean.mean_factor, nodes, lower, diffusion, steps)
    load = mass[nodes] @ probe_vector(space.size)
    with np.errstate(all="ignore"):
        residual = diffusion @ factor.diffusion_solver.solve(load) - load
    if not np.linalg.norm(residual) <= ROUNDING * np.linalg.norm(load):
        raise InputError(
            "the form of the covariance operator is singular or indefinite: add a multiple of inner(u, v) * dx, or bcs"
        )
    return factor


def _free_nodes(bcs: Any, space: Space) -> Array:
    """Return the nodes that the boundary conditions ``bcs`` of a covariance operator leave free."""
    values = space.function(np.full(space.size, np.nan))
    for bc in bcs:
        if not isinstance(bc, fd.DirichletBC):
            raise InputError(f"the bcs of the covariance operator must be DirichletBCs, not {type(bc).__name__}")
        bc.apply(values)
    prescribed = space.gather(values)
    if np.nan_to_num(prescribed).any():
        raise InputError("the bcs of the covariance operator must be zero: put the boundary values in the mean")
    if not np.isnan(prescribed).any():
        raise InputError("the bcs of the covariance operator fix every node")
    return np.flatnonzero(np.isnan(prescribed))
