"""A site as the arguments of an inversion."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..data.datasets import Integral
from ..groundwater.flow import Flow
from ..models.model import Model
from ..posterior.posterior import Posterior
from .site import Site


@dataclass(frozen=True, eq=False)
class Posed:
    """The unknowns are the field and then the site's uncertain values. ``data`` are those of the field and the flow."""

    site: Site
    flow: Flow
    model: Model
    data: tuple[Any, Any]
    prior: Any

    def value_samples(self, posterior: Posterior) -> Array:
        """A column for each uncertain value. Collective."""
        scalars = posterior.evaluate(lambda unknowns, _: [float(each) for each in unknowns[1:]])
        return np.column_stack(
            [value.from_scalar(row) for value, row in zip(self.site.uncertain, scalars.T, strict=True)]
        )


def pose(site: Site, comm: Any) -> Posed:
    flow = site.aquifer.flow(comm, [(each.stress, each.key) for each in site.uncertain])
    flow.y.rename("parameter")  # As when it is the only unknown, so that the files have the same columns.
    for scalar, name in zip(flow.scalars.values(), identifiers(site), strict=True):
        scalar.rename(name)
    logs, heads = site.observations()
    gauged = [
        Integral(-flow.discharge(each.stress), each.discharge, each.sd, name=f"the discharge of {each.stress.name}")
        for each in site.gauges
    ]
    prior = {flow.scalars[each.stress, each.key]: each.prior for each in site.uncertain}
    return Posed(site, flow, flow.model(), ({flow.y: logs} if prior else logs, [heads, *gauged]), prior or None)


def identifiers(site: Site) -> list[str]:
    """Distinct names for the uncertain values, which any file format can hold."""
    names = [("log " * (each.key == "conductance") + each.name) for each in site.uncertain]
    return [re.sub(r"\W+", "_", f"{name} {number}", flags=re.ASCII) for number, name in enumerate(names, 1)]
