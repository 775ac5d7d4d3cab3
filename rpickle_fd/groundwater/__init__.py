"""Steady groundwater flow on top of the general method: Darcy forms, grids, and the Hanford data.

What is listed here is public.
"""

from .darcy import two_point_flow
from .hanford import Hanford

__all__ = ["Hanford", "two_point_flow"]
