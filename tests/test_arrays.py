"""The helpers for arrays."""

from problems import run

AFTER_A_KERNEL = """
import firedrake as fd, numpy as np
from rpickle_fd.runtime.arrays import kd_tree
fd.assemble(1 * fd.dx(fd.UnitSquareMesh(2, 2)))
points = np.vstack([np.c_[np.zeros(40), np.linspace(0, 1, 40)], [5, 0]])
distances, nearest = kd_tree(points).query(points)
assert not distances.any() and (nearest == np.arange(41)).all()
"""


def test_a_tree_of_points_on_an_axis_after_a_kernel_was_loaded():
    """SciPy's own would end the process."""
    assert run("-c", AFTER_A_KERNEL).returncode == 0
