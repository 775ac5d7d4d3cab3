"""Steady groundwater flow on top of the general method: Darcy forms, grids, and the Hanford data.

What is listed here is public.
"""

from .hanford import Hanford
from .schemes import two_point_flow

__all__ = ["Hanford", "two_point_flow"]
