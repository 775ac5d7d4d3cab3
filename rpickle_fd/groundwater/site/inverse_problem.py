"""The inverse problem of a site: its forward model, its observations and its prior."""

import re
from functools import cached_property
from typing import Any

import numpy as np

from rpickle_fd import Integral, Observations
from rpickle_fd.groundwater.flow import FlowEquation
from rpickle_fd.groundwater.stresses import LOG_NORMAL_KEYS
from rpickle_fd.groundwater.wells.bounds import SIGNS
from rpickle_fd.groundwater.wells.measurements import WellMeasurements
from rpickle_fd.tools import point_operator
from .site import StudySite
from .zone_priors import prior_mean


class SiteInversion:
    """A site as the arguments of :func:`rpickle_fd.invert`. The unknowns are the field, then the uncertain values.

    Unless they are ``variable``, the uncertain values are fixed at the means that were given.

    Attributes:
        cells: the grid's cell for each degree of freedom of the field.
        prior: the priors of the uncertain values, if there are any. That of the field is in ``settings``.
    """

    def __init__(self, site: StudySite, comm: Any, variable: bool = True) -> None:
        uncertain = site.uncertain if variable else []
        self.site, self.flow = site, FlowEquation(site.aquifer, comm, [(each.stress, each.key) for each in uncertain])
        self.flow.y.rename("parameter")  # As when it is the only unknown, so that the files have the same columns.
        for scalar, name in zip(self.flow.scalars.values(), scalar_names(site), strict=variable):
            scalar.rename(name)
        self.model = self.flow.model()
        self._field_space = next(iter(self.model.unknowns)).space
        self.cells = site.grid.nearest_cells(self._field_space.points)
        self._cell_order = np.argsort(self.cells)
        self.settings = site.settings.replace(mean=prior_mean(site.zone_priors, self.cells))
        self.prior = {self.flow.scalars[each.stress, each.key]: each.prior for each in uncertain} or None

    @cached_property
    def data(self) -> tuple[Any, Any]:
        """The observations of the field, and those of the flow: heads, heads near pumping wells, and discharges."""
        site, flow, drawdown, labels = self.site, self.flow, self.site.drawdown, self.site.wells.labels
        outliers = site.file.wells is None or site.file.wells.outliers

        def observations(data: WellMeasurements, rows: np.ndarray, points: np.ndarray, **options: Any) -> list[Any]:
            readings, signs = np.c_[data.values, data.bounds][rows], np.array(["", *SIGNS])
            is_exact = (data.errors[rows] == 0)[:, None]  # Exact values cannot share a set with bounds.
            sets = [np.nonzero(~np.isnan(readings) & chosen) for chosen in (is_exact, ~is_exact)]
            return [
                Observations(
                    points[own],
                    readings[own, kind],
                    data.errors[rows[own]],
                    censored=signs[kind],
                    names=[labels[k] for k in rows[own]],
                    outliers=outliers,
                    **options,
                )
                for own, kind in [each for each in sets if each[0].size] or sets[:1]
            ]

        logs = observations(site.logs, np.arange(len(labels)), site.wells.points)
        far = np.setdiff1d(np.arange(len(labels)), drawdown.rows)
        of_flow = observations(site.heads, far, site.wells.points[far])
        for members, head in drawdown.expressions(flow, site.heads.is_known[drawdown.rows]):
            of_flow += observations(site.heads, drawdown.rows[members], drawdown.points[members], expression=head)
        for each in site.discharges:
            name = f"the discharge of {each.stress.name}"
            of_flow.append(Integral(-flow.discharge(each.stress), each.discharge, each.sd, name=name))
        return {flow.y: logs} if self.prior else logs, of_flow

    def unknowns(self, logs: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """Return the model's unknowns.

        The field has these ``logs`` in the grid's cells, and the uncertain values are at ``shifts`` from their prior
        means.
        """
        return np.r_[logs[self.cells], np.array([each.prior.mean for each in self.site.uncertain]) + shifts]

    def move_to(self, unknowns: np.ndarray, heads: np.ndarray) -> None:
        """Give the flow equation these values of the model's unknowns and of its state."""
        self.flow.move_to(self.model.unknowns.function(unknowns), self.model.state_space.function(heads))

    def logs(self) -> np.ndarray:
        """Return the present log of the field in each of the grid's cells."""
        return self._field_space.gather(self.flow.y)[self._cell_order]

    def heads_at_wells(self) -> np.ndarray:
        """Return the present head in each well, with the drawdown of the pumping wells that the mesh misses."""
        drawdown = self.site.drawdown
        heads = self._well_operator @ self.model.state_space.gather(self.flow.u)
        if drawdown.rows.size:
            heads[drawdown.rows] = drawdown.heads(self.flow, heads[drawdown.rows], self.logs()[drawdown.cells])
        return heads

    @cached_property
    def _well_operator(self) -> Any:
        """The matrix that evaluates the head at the wells."""
        points, drawdown = self.site.wells.points.copy(), self.site.drawdown
        points[drawdown.rows] = drawdown.points
        return point_operator(self.model.state_space, points)


def scalar_names(site: StudySite) -> list[str]:
    """Return distinct names for the uncertain values, which any file format can hold."""
    names = [("log " * (each.key in LOG_NORMAL_KEYS) + each.name) for each in site.uncertain]
    return [re.sub(r"\W+", "_", f"{name} {number}", flags=re.ASCII) for number, name in enumerate(names, 1)]
