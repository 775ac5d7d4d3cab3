"""Run on four ranks: two members share the sums of a matrix whose rows all lie on one rank of each mesh."""

import firedrake as fd
import numpy as np
import pytest

from rpickle_fd.linalg import distributed
from rpickle_fd.runtime.mpi.executor import Executor

ensemble = fd.Ensemble(fd.COMM_WORLD, 2)
member = ensemble.ensemble_comm.rank
executor = Executor(ensemble.comm, ensemble, whole_meshes=True)
whole = np.random.default_rng(0).standard_normal((140_000, 32))
half = whole[:70_000]
matrix = distributed.compact_matrix(lambda columns: whole[:, columns], whole.shape, 16, ensemble.comm).take_rows(
    slice(len(half))
)


def failing():
    if member == 0:
        raise MemoryError("only here")
    return matrix.gram()


assert np.allclose(executor.cooperatively(matrix.gram), half.T @ half, atol=1e-2)
out_of_step = np.ones(len(half)) + 1e-15 * member
assert np.allclose(executor.cooperatively(lambda: matrix.transposed_times(out_of_step)), half.sum(axis=0), atol=1e-3)
with pytest.raises(MemoryError, match="only here"):
    executor.cooperatively(failing)
