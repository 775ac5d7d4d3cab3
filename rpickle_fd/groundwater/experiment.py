"""A twin experiment: measure a known field in some cells, invert, and score the estimate against the truth."""

from dataclasses import dataclass

import numpy as np

from rpickle_fd import Metrics, Model, Observations, Posterior
from rpickle_fd.tools import cell_operator, random_stream
from .grid import Grid


@dataclass(frozen=True, eq=False)
class TwinExperiment:
    """A true field with its heads, and synthetic measurements of both.

    Arrays are in the grid's cell order. ``order`` is each cell's place in the model's parameter space.

    Example:
        >>> experiment = site.experiment(model, "high")
        >>> posterior = rp.invert(model, experiment.parameter_data, experiment.state_data)
        >>> print(experiment.score_posterior(posterior))
    """

    grid: Grid
    model: Model
    truth: np.ndarray
    heads: np.ndarray
    order: np.ndarray
    parameter_cells: np.ndarray
    parameter_data: Observations
    state_data: Observations

    @classmethod
    def measure(
        cls,
        grid: Grid,
        model: Model,
        truth: np.ndarray,
        parameter_cells: np.ndarray,
        head_cells: np.ndarray,
        noise: tuple[float, float] = (0.0, 0.0),
        seed: int = 0,
    ) -> "TwinExperiment":
        """Measure y and the head in the given cells, with normal errors whose standard deviations are ``noise``."""
        cells = grid.nearest_cells(model.parameter_space.points)
        heads = cell_operator(model.state_space) @ model.solve(truth[cells])
        rng = random_stream(seed, "measurement errors")
        y_data, u_data = (
            Observations(grid.centroids[where], field[where] + error * rng.standard_normal(len(where)), error)
            for field, where, error in zip((truth, heads), (parameter_cells, head_cells), noise, strict=True)
        )
        return cls(grid, model, truth, heads, np.argsort(cells), parameter_cells, y_data, u_data)

    @property
    def unobserved(self) -> np.ndarray:
        """Whether each cell is without a measurement of y."""
        return ~np.isin(np.arange(len(self.truth)), self.parameter_cells)

    def score(self, mean: np.ndarray, std: np.ndarray | None = None) -> Metrics:
        """Return the metrics of an estimate that is given in the order of the parameter space."""
        return Metrics.of(self.truth, mean[self.order], None if std is None else std[self.order], self.unobserved)

    def score_posterior(self, posterior: Posterior) -> Metrics:
        """Return the metrics of a posterior's mean and standard deviation of y."""
        return self.score(posterior.parameter.values.mean, posterior.parameter.values.std)
