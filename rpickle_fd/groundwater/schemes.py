"""Two discretizations of −∇·(exp(y) b(u) ∇u) = f in UFL, where b is the saturated thickness, or 1.

Each has the net outflow between cells, and the inflow through each kind of boundary. The latter are tested with
``v`` and weighted by a function on the edges, so that with v = 1 they also give the discharge of one boundary.
``thickness`` gives b for a head, and ``rounding`` is the range of head over which a river's flow levels off.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
from firedrake import avg, dot, dS, ds, dx, exp, grad, jump


@dataclass(frozen=True)
class MarkedEdges:
    """The edges with a ``marker``, and whether some of them are on the boundary and some inside."""

    marker: int
    outer: bool
    inner: bool

    def integral(self, outer: Any, inner: Any, degree: int) -> Any:
        """``outer`` must vanish on other edges. It runs over the whole boundary, so that one kernel has all kinds."""
        parts = ((self.outer, outer, ds(degree=degree)), (self.inner, inner, dS(self.marker, degree=degree)))
        return sum(f * measure for present, f, measure in parts if present)


def rounded_min(a: Any, b: Any, width: Any) -> Any:
    """min(a, b), with a parabola where they are within ``width``: minimizers stall at a corner."""
    return fd.min_value(a, b) - fd.max_value(width - abs(a - b), 0) ** 2 / (4 * width)


def _leakage(conductance: Any, drop: Any, limit: Any, width: Any) -> Any:
    """The conductance times the ``drop`` in head across a river's bed, which stops growing at the ``limit``."""
    return conductance * (drop if limit is None else rounded_min(drop, limit, width))


@dataclass(frozen=True, eq=False)
class LinearElements:
    """For a continuous u. Fixed heads are imposed strongly."""

    y: Any
    u: Any
    thickness: Callable[[Any], Any]
    rounding: Any

    def outflow(self, v: Any) -> Any:
        """∫ exp(y) b ∇u·∇v dx, with b taken at the vertices: a dry one is then still fed by its wet neighbours."""
        b = self.thickness(self.u)
        rule = dx(degree=1) if isinstance(b, int) else self.at_nodes
        return exp(self.y) * b * dot(grad(self.u), grad(v)) * rule

    def inflow(self, lines: MarkedEdges, rate: Any, v: Any) -> Any:
        """∫ rate v ds"""
        return lines.integral(rate * v, (rate * v)("+"), 1)

    def leak(self, lines: MarkedEdges, conductance: Any, head: Any, limit: Any, v: Any) -> Any:
        """∫ conductance min(head − u, limit) v ds"""
        rate = _leakage(conductance, head - self.u, limit, self.rounding) * v
        return lines.integral(rate, rate("+"), 2)

    @property
    def at_nodes(self) -> Any:
        """The measure that takes u at the vertices. A strong leak would make the head oscillate under an exact one."""
        return dx(degree=1, scheme="KMV")


@dataclass(frozen=True, eq=False)
class TwoPointFluxes:
    """For y, u and v in DG0.

    With c from a cell's centroid to the middle of a face, the resistance of that half cell, for a unit length and
    thickness, is r = exp(−y) |c|² / |c·n|. The thickness between two heads is the mean of theirs, which is exact
    over a level base.
    """

    y: Any
    u: Any
    thickness: Callable[[Any], Any]
    centroid: Any
    rounding: Any = None

    def outflow(self, v: Any, is_open: Any = 1) -> Any:
        """b (u⁺ − u⁻) / (r⁺ + r⁻) through each inner face that ``is_open``, since it has no fixed head."""
        r = self.resistance
        return is_open * self._face_thickness * jump(self.u) * jump(v) / (r("+") + r("-")) * dS(degree=0)

    def fixed_head(self, lines: MarkedEdges, weight: Any, head: Any, v: Any) -> Any:
        """b (head − u) / r into the cell on each side."""
        b = (self.thickness(self.u) + self.thickness(head)) / 2
        rate = weight * b * (head - self.u) / self.resistance * v
        return lines.integral(rate, rate("+") + rate("-"), 0)

    def inflow(self, lines: MarkedEdges, rate: Any, v: Any) -> Any:
        """The two sides of an inner face share it in proportion to 1/r."""
        return lines.integral(rate * v, rate("+") * self._on_face(v), 0)

    def leak(self, lines: MarkedEdges, conductance: Any, head: Any, limit: Any, v: Any) -> Any:
        """The bed is in series with the half cell, or with the two half cells in parallel."""
        r, c = self.resistance, conductance
        outer = _leakage(c, (head - self.u) / (1 + c * r / self.thickness(self.u)), limit, self.rounding)
        both = r("+") * r("-") / (r("+") + r("-")) / self._face_thickness
        drop = (head("+") - self._on_face(self.u)) / (1 + c("+") * both)
        inner = _leakage(c("+"), drop, None if limit is None else limit("+"), self.rounding)
        return lines.integral(outer * v, inner * self._on_face(v), 0)

    @property
    def at_nodes(self) -> Any:
        return dx(degree=1)

    @cached_property
    def resistance(self) -> Any:
        mesh = self.u.function_space().mesh()
        c, n = fd.SpatialCoordinate(mesh) - self.centroid, fd.FacetNormal(mesh)
        return exp(-self.y) * (dot(c, c) / abs(dot(c, n)))

    @property
    def _face_thickness(self) -> Any:
        b = self.thickness(self.u)
        return b if isinstance(b, int) else avg(b)

    def _on_face(self, f: Any) -> Any:
        """The value on an inner face at which the fluxes from its two sides balance."""
        r = self.resistance
        return f if isinstance(f, int) else (f("+") * r("-") + f("-") * r("+")) / (r("+") + r("-"))


def two_point_flow(y: Any, u: Any, v: Any, centroid: Any, head: Any, has_head: Any, inflow: Any) -> Any:
    """The net outflow of each cell by two-point fluxes, for the log-transmissivity y, and u and v in DG0.

    ``centroid`` is that of each cell's area. Through a boundary face flows what its ``head`` draws where ``has_head``
    is 1, less the ``inflow`` per unit length.
    """
    fluxes = TwoPointFluxes(y, u, lambda head: 1, centroid)
    return fluxes.outflow(v) + (has_head * (u - head) / fluxes.resistance - inflow) * v * fd.ds(degree=0)
