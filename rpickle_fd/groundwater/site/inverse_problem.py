"""A site as the arguments of an inversion."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rpickle_fd.forward.models.model import Model
from rpickle_fd.forward.spaces.points import point_operator
from rpickle_fd.groundwater.flow import FlowEquation
from rpickle_fd.groundwater.stresses import LOG_NORMAL_KEYS
from rpickle_fd.inference.settings import Settings
from rpickle_fd.observations.datasets import Integral, Observations
from rpickle_fd.runtime.arrays import Array
from .site import StudySite, WellMeasurements
from .zone_priors import prior_mean


@dataclass(frozen=True, eq=False)
class SiteInversion:
    """The unknowns are the field and then the site's uncertain values."""

    site: StudySite
    flow: FlowEquation
    model: Model

    @cached_property
    def field_space(self) -> Any:
        return next(iter(self.model.unknowns)).space

    @cached_property
    def cells(self) -> Array:
        """The grid's cell for each of the field's values."""
        return self.site.aquifer.grid.nearest_cells(self.field_space.points)

    @cached_property
    def settings(self) -> Settings:
        return self.site.settings.replace(mean=prior_mean(self.site.zone_priors, self.cells))

    @cached_property
    def prior(self) -> Any:
        return {self.flow.scalars[each.stress, each.key]: each.prior for each in self.site.uncertain} or None

    @cached_property
    def data(self) -> tuple[Any, Any]:
        """Those of the field, and those of the flow: heads, heads in the cones of wells, and discharges."""
        site, flow, drawdown = self.site, self.flow, self.site.drawdown
        labels = site.wells.labels

        def observed(data: WellMeasurements, rows: Array, points: Array | None = None, **options: Any) -> Observations:
            where = site.wells.points[rows] if points is None else points
            names = [labels[k] for k in rows]
            return Observations(
                where, data.values[rows], data.errors[rows], names=names, outliers=site.outliers, **options
            )

        logs, heads = (
            observed(site.logs, site.logs.rows),
            observed(site.heads, np.setdiff1d(site.heads.rows, drawdown.rows)),
        )
        in_cones = [
            observed(site.heads, drawdown.rows[members], drawdown.points[members], expression=head)
            for members, head in drawdown.expressions(flow, np.isin(drawdown.rows, site.heads.rows))
        ]
        gauged = [
            Integral(-flow.discharge(each.stress), each.discharge, each.sd, name=f"the discharge of {each.stress.name}")
            for each in site.discharges
        ]
        return {flow.y: logs} if self.prior else logs, [heads, *in_cones, *gauged]

    def unknowns(self, logs: Array, shifts: Array | float = 0.0) -> Array:
        """For ``logs`` in the grid's cells, and each uncertain value at its prior's mean plus a shift."""
        return np.r_[logs[self.cells], np.array([each.prior.mean for each in self.site.uncertain]) + shifts]

    def move_to(self, unknowns: Array, heads: Array) -> None:
        self.flow.move_to(self.model.unknowns.function(unknowns), self.model.state_space.function(heads))

    def logs(self) -> Array:
        """The flow's present field, in the grid's cells."""
        return self.field_space.gather(self.flow.y)[self._places]

    def heads_at_wells(self) -> Array:
        """The flow's present head in each well of the table."""
        drawdown = self.site.drawdown
        heads = self._at_wells @ self.model.state_space.gather(self.flow.u)
        if drawdown.rows.size:
            heads[drawdown.rows] = drawdown.heads(self.flow, heads[drawdown.rows], self.logs()[drawdown.cells])
        return heads

    @cached_property
    def _places(self) -> Array:
        return np.argsort(self.cells)

    @cached_property
    def _at_wells(self) -> Any:
        points, drawdown = self.site.wells.points.copy(), self.site.drawdown
        points[drawdown.rows] = drawdown.points
        return point_operator(self.model.state_space, points)


def pose_site(site: StudySite, comm: Any, variable: bool = True) -> SiteInversion:
    """Unless they are ``variable``, the uncertain values are fixed at the means that were given."""
    flow = site.aquifer.flow(comm, [(each.stress, each.key) for each in site.uncertain if variable])
    flow.y.rename("parameter")  # As when it is the only unknown, so that the files have the same columns.
    for scalar, name in zip(flow.scalars.values(), scalar_names(site), strict=variable):
        scalar.rename(name)
    return SiteInversion(site, flow, flow.model())


def scalar_names(site: StudySite) -> list[str]:
    """Distinct names for the uncertain values, which any file format can hold."""
    names = [("log " * (each.key in LOG_NORMAL_KEYS) + each.name) for each in site.uncertain]
    return [re.sub(r"\W+", "_", f"{name} {number}", flags=re.ASCII) for number, name in enumerate(names, 1)]
