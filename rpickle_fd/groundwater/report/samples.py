"""What the report needs of each sample."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from rpickle_fd.groundwater.site.arguments import Posed
from rpickle_fd.posterior.posterior import Posterior
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import SolveError
from .budget import Budget, gross_flows


@dataclass(frozen=True, eq=False)
class Sampled:
    """Each has a row for each sample.

    Attributes:
        values: the site's uncertain values.
        levels, variances: the mean and the variance of the log of the field over the zone of each guess.
        cone_heads: the heads in and beside the pumping wells that have a radius.
    """

    budget: Budget
    values: Array
    levels: Array
    variances: Array
    cone_heads: Array


def sampled(posed: Posed, posterior: Posterior) -> Sampled:
    """The flow is solved for each sampled field, so that its budget closes. Collective."""
    site, stresses = posed.site, posed.site.aquifer.stresses
    areas, flows = site.aquifer.grid.areas, gross_flows(stresses, posed.flow)

    def quantities(unknowns: Any, u: fd.Function) -> Array:
        posed.flow.move_to(unknowns, u)
        logs = posed.logs()
        values = [each.from_scalar(float(posed.flow.scalars[each.stress, each.key])) for each in site.uncertain]
        levels = [np.average(logs[guess.cells], weights=areas[guess.cells]) for guess in site.guesses]
        variances = [np.cov(logs[guess.cells], aweights=areas[guess.cells], ddof=0) for guess in site.guesses]
        return np.r_[flows().ravel(), values, levels, variances]

    def cone_heads(unknowns: Any, u: fd.Function) -> Array:
        posed.flow.move_to(unknowns, u)
        return posed.heads_at_wells()[site.cones.rows]

    try:
        rows = posterior.evaluate(quantities, resolve=True)
    except SolveError:  # The sampled heads serve too, and the report shows how well their budget closes.
        rows = posterior.evaluate(quantities)
    widths = [len(stresses), len(stresses), len(site.uncertain), len(site.guesses)]
    entering, leaving, values, levels, variances = np.hsplit(rows, np.cumsum(widths))
    heads = posterior.evaluate(cone_heads) if site.cones.rows.size else np.empty((len(rows), 0))
    return Sampled(Budget(stresses, entering, leaving), values, levels, variances, heads)
