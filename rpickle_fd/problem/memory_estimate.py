"""A rough forecast of the memory that an inversion needs, from its sizes alone."""

from dataclasses import dataclass

import numpy as np

from ..priors.eigen import DENSE_LIMIT
from ..priors.expansion import MANY_MODES
from ..priors.roots import FEW_MODES, NEIGHBOURS
from ..solver.hessians import DENSE_SIDE, TALL_ENTRIES
from .settings import ENSEMBLE_SIZES, Settings

#: What a rank takes once it has imported Firedrake and compiled the forms.
BASE_BYTES = 350e6


@dataclass(frozen=True)
class Sizes:
    """``parameter`` and ``state`` count degrees of freedom, and ``ranks`` those that share the mesh."""

    parameter: int
    state: int
    measurements: int
    dimension: int
    ranks: int = 1
    factored: bool = True
    #: How many states of that size there are: one for each time step or experiment.
    levels: float = 1.0

    @property
    def factor_entries(self) -> float:
        """Those of a Cholesky factor of the PDE, by nested dissection."""
        return self.state * {1: 4.0, 2: 4.0 * np.log2(self.state + 1)}.get(self.dimension, 15.0 * self.state ** (1 / 3))

    def modes(self, settings: Settings) -> int:
        """The most that an expanded state and its parameter might keep together."""
        pairs = (settings.parameter_modes, self.parameter), (settings.state_modes, self.state)
        return sum(
            min(given, size) if isinstance(given, int) else size if size <= DENSE_LIMIT else MANY_MODES
            for given, size in pairs
        )

    def members(self, settings: Settings) -> int:
        """Those of an expanded state's ensemble."""
        return settings.ensemble_size or min(ENSEMBLE_SIZES[-1], 2 * self.state)


def rank_bytes(sizes: Sizes, settings: Settings, expanded: bool) -> float:
    """The peak of one rank, good to a factor of about two. Samples do not count, as many go to disk."""
    nodes, largest = sizes.parameter, max(sizes.parameter, sizes.state)
    # The MAP, the current point and a trial point each have their own matrix and factor.
    matrices = 12 * sizes.factor_entries * sizes.factored + 100 * sizes.dimension * sizes.state
    pde = (1000.0 * sizes.dimension * sizes.state + 3 * sizes.levels * matrices) / sizes.ranks
    if expanded:
        dense = 2.2 * sizes.members(settings) * sizes.state + 2.5 * sizes.modes(settings) * largest
        return BASE_BYTES + pde + 8 * (dense + 4 * min(largest, DENSE_LIMIT) ** 2)
    side = min(sizes.measurements, nodes, DENSE_SIDE)
    tall = min(side * max(nodes, sizes.measurements), max(TALL_ENTRIES, 250 * nodes))
    root = nodes * (3 * nodes if nodes <= FEW_MODES else 4 * NEIGHBOURS[-1])
    return (
        BASE_BYTES
        + pde
        + 8
        * (2.5 * tall + 4 * side**2 + root + 100 * largest + 50 * sizes.levels * sizes.state + 100 * sizes.measurements)
    )
