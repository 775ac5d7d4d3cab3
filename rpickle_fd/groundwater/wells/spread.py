"""Whether the wells are spread widely enough for their held-out predictions to speak for the whole aquifer."""

import numpy as np

from rpickle_fd.groundwater.grid import Grid
from rpickle_fd.runtime.arrays import Array, kd_tree

#: Wells are on a line if, across it, they spread less than this share of what they do along it and the aquifer does.
NARROW = 0.15


def untested_ground(grid: Grid, points: Array) -> list[str]:
    """A warning if the wells at ``points`` lie on one line, or leave much of the aquifer far from all of them."""
    points = np.unique(points, axis=0)
    if len(points) < 3:
        return []
    _, _, axes = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    along, across = (points @ axes.T).std(axis=0)
    width = np.sqrt(np.cov(grid.centroids @ axes[1], aweights=grid.areas, ddof=0))
    consequence = "the intervals there rest on the prior alone, and may be too narrow"
    if across < NARROW * min(along, width):
        return [f"The wells lie on one line, so nothing was tested off that line: {consequence}"]
    tree = kd_tree(points)
    reach = 2 * np.quantile(tree.query(points, 2)[0][:, 1], 0.9)
    far = np.average(tree.query(grid.centroids)[0] > reach, weights=grid.areas)
    if far > 0.4:
        return [
            f"{far:.0%} of the aquifer is over {reach:.3g} from any well, twice as far as the wells are from each "
            f"other, so nothing was tested that far out: {consequence}"
        ]
    return []
