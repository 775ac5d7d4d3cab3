"""Two discretizations of −∇·(exp(y) b(u) ∇u) = f in UFL, where b is the saturated thickness, or 1.

Each scheme gives the net outflow between cells, and the inflow through each kind of boundary. The inflows are tested
with ``v`` and weighted by a function on the edges, so that with v = 1 they also give the discharge of one boundary.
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
    """The edges with a ``marker``, and whether some of them are on the mesh's boundary and some inside."""

    marker: int
    outer: bool
    inner: bool

    def integral(self, outer: Any, inner: Any, degree: int) -> Any:
        """Return the integral of ``outer`` over the marked boundary edges and of ``inner`` over the others.

        ``outer`` must vanish on unmarked edges. It is integrated over the whole boundary, so that one kernel has all
        kinds of condition.
        """
        parts = ((self.outer, outer, ds(degree=degree)), (self.inner, inner, dS(self.marker, degree=degree)))
        return sum(f * measure for present, f, measure in parts if present)


def rounded_min(a: Any, b: Any, width: Any) -> Any:
    """Return min(a, b), with a parabola where they are within ``width``, since minimizers stall at a corner."""
    return fd.min_value(a, b) - fd.max_value(width - abs(a - b), 0) ** 2 / (4 * width)


def _leakage(conductance: Any, drop: Any, limit: Any, width: Any) -> Any:
    """Return the conductance times the ``drop`` in head across a river's bed. The drop levels off at ``limit``."""
    return conductance * (drop if limit is None else rounded_min(drop, limit, width))


@dataclass(frozen=True, eq=False)
class LinearElements:
    """Continuous linear finite elements for the head u. Fixed heads are imposed strongly."""

    y: Any
    u: Any
    thickness: Callable[[Any], Any]
    rounding: Any

    def outflow(self, v: Any) -> Any:
        """Return ∫ exp(y) b ∇u·∇v dx.

        The thickness b is taken at the vertices, so that a dry vertex is still fed by its wet neighbours.
        """
        b = self.thickness(self.u)
        rule = dx(degree=1) if isinstance(b, int) else self.at_nodes
        return exp(self.y) * b * dot(grad(self.u), grad(v)) * rule

    def inflow(self, lines: MarkedEdges, rate: Any, v: Any) -> Any:
        """Return ∫ rate v ds over the ``lines``."""
        return lines.integral(rate * v, (rate * v)("+"), 1)

    def leak(self, lines: MarkedEdges, conductance: Any, head: Any, limit: Any, v: Any) -> Any:
        """Return ∫ conductance min(head − u, limit) v ds over the ``lines``."""
        rate = _leakage(conductance, head - self.u, limit, self.rounding) * v
        return lines.integral(rate, rate("+"), 2)

    @property
    def at_nodes(self) -> Any:
        """The lumped measure, which takes u at the vertices.

        With exact quadrature a strong leak would make the head oscillate.
        """
        return dx(degree=1, scheme="KMV")


@dataclass(frozen=True, eq=False)
class TwoPointFluxes:
    """The two-point flux approximation, a finite volume scheme, for y, u and v in DG0.

    With c from a cell's centroid to the middle of a face, the resistance of that half cell, for a unit length and
    thickness, is r = exp(−y) |c|² / |c·n|. The thickness between two heads is the mean of their thicknesses, which is
    exact over a level base.
    """

    y: Any
    u: Any
    thickness: Callable[[Any], Any]
    centroid: Any
    rounding: Any = None

    def outflow(self, v: Any, is_open: Any = 1) -> Any:
        """Return the form of b (u⁺ − u⁻) / (r⁺ + r⁻) on the inner faces. ``is_open`` is 0 at a fixed head."""
        r = self.resistance
        return is_open * self._face_thickness * jump(self.u) * jump(v) / (r("+") + r("-")) * dS(degree=0)

    def fixed_head(self, lines: MarkedEdges, weight: Any, head: Any, v: Any) -> Any:
        """Return the form of the flux b (head − u) / r into the cell on each side of the ``lines``."""
        b = (self.thickness(self.u) + self.thickness(head)) / 2
        rate = weight * b * (head - self.u) / self.resistance * v
        return lines.integral(rate, rate("+") + rate("-"), 0)

    def inflow(self, lines: MarkedEdges, rate: Any, v: Any) -> Any:
        """Return the form of an inflow. The two sides of an inner face share it in proportion to 1/r."""
        return lines.integral(rate * v, rate("+") * self._on_face(v), 0)

    def leak(self, lines: MarkedEdges, conductance: Any, head: Any, limit: Any, v: Any) -> Any:
        """Return the form of the leakage through a river's bed.

        The bed is in series with the half cell, or on an inner face with the two half cells in parallel.
        """
        r, c = self.resistance, conductance
        outer = _leakage(c, (head - self.u) / (1 + c * r / self.thickness(self.u)), limit, self.rounding)
        both = r("+") * r("-") / (r("+") + r("-")) / self._face_thickness
        drop = (head("+") - self._on_face(self.u)) / (1 + c("+") * both)
        inner = _leakage(c("+"), drop, None if limit is None else limit("+"), self.rounding)
        return lines.integral(outer * v, inner * self._on_face(v), 0)

    @property
    def at_nodes(self) -> Any:
        """The measure that takes u at the middle of each cell."""
        return dx(degree=1)

    @cached_property
    def resistance(self) -> Any:
        """The resistance r of the half cell beside a face."""
        mesh = self.u.function_space().mesh()
        c, n = fd.SpatialCoordinate(mesh) - self.centroid, fd.FacetNormal(mesh)
        return exp(-self.y) * (dot(c, c) / abs(dot(c, n)))

    @property
    def _face_thickness(self) -> Any:
        """The saturated thickness on an inner face."""
        b = self.thickness(self.u)
        return b if isinstance(b, int) else avg(b)

    def _on_face(self, f: Any) -> Any:
        """Return the value of ``f`` on an inner face at which the fluxes from its two sides balance."""
        r = self.resistance
        return f if isinstance(f, int) else (f("+") * r("-") + f("-") * r("+")) / (r("+") + r("-"))


def two_point_flow(y: Any, u: Any, v: Any, centroid: Any, head: Any, has_head: Any, inflow: Any) -> Any:
    """Return the residual of steady Darcy flow by the two-point flux approximation: the net outflow of each cell.

    The fluxes are consistent where the line between two centroids crosses their face at a right angle.

    Args:
        y: The natural log of the transmissivity, in DG0.
        u: The head, a Function in DG0.
        v: The test function of that space.
        centroid: The centroid of each cell's area, in vector DG0.
        head: The specified head on each boundary face.
        has_head: 1 on the boundary faces that have a specified head, and 0 on the others.
        inflow: The inflow per unit length through each boundary face.

    Returns:
        A UFL form that is linear in ``v``.

    Example:
        >>> import firedrake as fd
        >>> from rpickle_fd.groundwater import two_point_flow
        >>> mesh = fd.UnitSquareMesh(4, 4, quadrilateral=True)
        >>> V, x = fd.FunctionSpace(mesh, "DG", 0), fd.SpatialCoordinate(mesh)
        >>> y, u = fd.Function(V), fd.Function(V)
        >>> centroid = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(x)
        >>> F = two_point_flow(y, u, fd.TestFunction(V), centroid, head=x[0], has_head=1, inflow=0)
        >>> _ = fd.solve(F == 0, u)
    """
    fluxes = TwoPointFluxes(y, u, lambda head: 1, centroid)
    return fluxes.outflow(v) + (has_head * (u - head) / fluxes.resistance - inflow) * v * fd.ds(degree=0)
