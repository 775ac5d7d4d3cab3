"""The water that enters or leaves through each boundary and source, over the posterior's samples."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler

from ...arrays import Array
from ...errors import SolveError
from ...groundwater.flow import Flow
from ...groundwater.stresses import Stress
from ...posterior.posterior import Posterior


@dataclass(frozen=True, eq=False)
class Budget:
    """``flows`` has a row for each sample and a column for each stress. Inflows are positive."""

    stresses: tuple[Stress, ...]
    flows: Array

    def table(self) -> dict[str, Array]:
        """The mean and standard deviation of each net inflow, and its 95% interval."""
        known = np.ptp(self.flows, axis=0) == 0
        low, high = np.quantile(self.flows, [0.025, 0.975], axis=0)
        return {
            "name": np.array([stress.name for stress in self.stresses], dtype=object),
            "inflow_mean": np.where(known, low, self.flows.mean(axis=0)),
            "inflow_std": np.where(known, 0.0, self.flows.std(axis=0, ddof=min(len(self.flows) - 1, 1))),
            "inflow_low": low,
            "inflow_high": high,
        }


def water_budget(stresses: tuple[Stress, ...], flow: Flow, posterior: Posterior) -> Budget:
    """The flow is solved for each sampled field, so that its budget closes. Collective."""
    discharges = [flow.discharge(stress) for stress in stresses]
    assemblers = [None if isinstance(each, float) else get_assembler(each) for each in discharges]

    def flows(unknowns: Any, u: fd.Function) -> list[float]:
        flow.move_to(unknowns, u)
        return [known if each is None else each.assemble() for known, each in zip(discharges, assemblers, strict=True)]

    try:
        return Budget(stresses, posterior.evaluate(flows, resolve=True))
    except SolveError:  # The sampled heads serve too, and the report shows how well their budget closes.
        return Budget(stresses, posterior.evaluate(flows))
