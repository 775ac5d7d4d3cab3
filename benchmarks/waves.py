"""Synthetic truths for the demos and the benchmarks. They owe nothing to the package's priors."""

import numpy as np


def matern_field(points: np.ndarray, smoothness: float, length: float, seed: int, waves: int = 4000) -> np.ndarray:
    """A draw of a Matérn process with variance 1, as a sum of random ``waves``. It is the same on any mesh.

    The wave numbers follow the kernel's spectrum, which is Student's distribution with 2ν degrees of freedom.
    """
    rng = np.random.default_rng(seed)
    freedom = 2 * smoothness
    normal = rng.standard_normal((points.shape[1], waves))
    numbers = normal / np.sqrt(rng.chisquare(freedom, waves) / freedom) / length
    phases = rng.uniform(0, 2 * np.pi, waves)
    sums = []
    for batch in np.array_split(points, len(points) // 500 + 1):
        angles = (batch @ numbers + phases).astype(np.float32)  # Its cosine is several times as fast.
        sums.append(np.cos(angles).sum(axis=1))
    return np.sqrt(2 / waves) * np.concatenate(sums, dtype=float)
