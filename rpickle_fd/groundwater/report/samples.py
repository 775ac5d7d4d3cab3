"""The quantities that the report needs of each sample, above all the water budget."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from rpickle_fd import Posterior, SolveError
from rpickle_fd.groundwater.aquifer.conceptual_model import UncertainValue
from rpickle_fd.groundwater.flow import FlowEquation
from rpickle_fd.groundwater.formatting import round_to_sd
from rpickle_fd.groundwater.site.inverse_problem import SiteInversion
from rpickle_fd.groundwater.stresses import Stress

#: The solves close a budget to about this share of its total. What is smaller is rounding.
NEGLIGIBLE = 1e-6


@dataclass(frozen=True, eq=False)
class WaterBudget:
    """The water ``entering`` and ``leaving`` the aquifer, with a row for each sample and a column for each stress."""

    stresses: tuple[Stress, ...]
    entering: np.ndarray
    leaving: np.ndarray

    @property
    def flows(self) -> np.ndarray:
        """The net inflows."""
        return self.entering - self.leaving

    @property
    def negligible(self) -> float:
        """The size below which a flow is an error of rounding."""
        return NEGLIGIBLE * float(self.entering.sum(axis=1).mean())

    def text(self, flow: float, sd: float) -> str:
        """Return a ``flow`` with the digits that its standard deviation leaves."""
        return round_to_sd(flow * (abs(flow) > self.negligible) + 0.0, sd * (sd > self.negligible))

    def table(self) -> dict[str, np.ndarray]:
        """Return the columns of ``budget.csv``: statistics of each net inflow, and the mean gross flows."""
        flows = self.flows
        known = np.ptp(flows, axis=0) == 0
        low, high = np.quantile(flows, [0.025, 0.975], axis=0)
        return {
            "name": np.array([stress.name for stress in self.stresses], dtype=object),
            "inflow_mean": np.where(known, low, flows.mean(axis=0)),
            "inflow_std": np.where(known, 0.0, flows.std(axis=0, ddof=min(len(flows) - 1, 1))),
            "inflow_low": low,
            "inflow_high": high,
            "gross_inflow": np.where(known, self.entering[0], self.entering.mean(axis=0)),
            "gross_outflow": np.where(known, self.leaving[0], self.leaving.mean(axis=0)),
        }


def gross_flows(stresses: tuple[Stress, ...], flow: FlowEquation) -> Callable[[], np.ndarray]:
    """Return a function that gives two rows for the flow as it is then: what enters by each stress, and what leaves."""
    exchanges = [flow.exchanges(stress) for stress in stresses]

    def flows() -> np.ndarray:
        parts = [each() for each in exchanges]
        return np.array([[np.maximum(sign * each, 0.0).sum() for each in parts] for sign in (1, -1)])

    return flows


@dataclass(frozen=True, eq=False)
class SampleQuantities:
    """Quantities that are derived from the posterior, each with a row for each sample.

    Attributes:
        values: the site's uncertain values.
        levels, variances: the mean and the variance of the log of the field over each zone that has a prior mean.
        cone_heads: the heads in and beside the pumping wells that have a radius.
    """

    budget: WaterBudget
    values: np.ndarray
    levels: np.ndarray
    variances: np.ndarray
    cone_heads: np.ndarray


def evaluate_samples(inversion: SiteInversion, posterior: Posterior) -> SampleQuantities:
    """Compute what the report needs of each sample. Collective.

    The flow is solved for each sampled field, so that its budget closes.
    """
    site, flow, stresses = inversion.site, inversion.flow, inversion.site.aquifer.stresses
    areas, flows, zones = site.grid.areas, gross_flows(stresses, flow), [zone.cells for zone in site.zone_priors]

    def quantities(unknowns: Any, u: fd.Function) -> np.ndarray:
        flow.move_to(unknowns, u)
        logs = inversion.logs()
        values = [each.from_scalar(float(flow.scalars[each.stress, each.key])) for each in site.uncertain]
        levels = [np.average(logs[cells], weights=areas[cells]) for cells in zones]
        variances = [np.cov(logs[cells], aweights=areas[cells], ddof=0) for cells in zones]
        return np.r_[flows().ravel(), values, levels, variances]

    def cone_heads(unknowns: Any, u: fd.Function) -> np.ndarray:
        flow.move_to(unknowns, u)
        return inversion.heads_at_wells()[site.drawdown.rows]

    try:
        rows = posterior.evaluate(quantities, resolve=True)
    except SolveError:  # The sampled heads serve too, and the report shows how well their budget closes.
        rows = posterior.evaluate(quantities)
    widths = [len(stresses), len(stresses), len(site.uncertain), len(zones)]
    entering, leaving, values, levels, variances = np.hsplit(rows, np.cumsum(widths))
    heads = posterior.evaluate(cone_heads) if site.drawdown.rows.size else np.empty((len(rows), 0))
    return SampleQuantities(WaterBudget(stresses, entering, leaving), values, levels, variances, heads)


def value_table(values: list[UncertainValue], samples: np.ndarray) -> dict[str, np.ndarray]:
    """Return the columns of ``values.csv``. ``samples`` has a column for each of the ``values``."""
    low, high = np.quantile(samples, [0.025, 0.975], axis=0)
    return {
        "name": np.array([each.name for each in values], dtype=object),
        "given_mean": np.array([each.mean for each in values]),
        "given_std": np.array([each.sd for each in values]),
        "mean": samples.mean(axis=0),
        "std": samples.std(axis=0, ddof=min(len(samples) - 1, 1)),
        "low": low,
        "high": high,
    }
