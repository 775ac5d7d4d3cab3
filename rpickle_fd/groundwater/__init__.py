"""Steady groundwater flow on top of the general method: Darcy's forms, the Hanford data and the ``rpickle-fd`` command.

Only the names in ``__all__`` are public. Imports run one way: the modules here, then ``inputs``, ``gis``, ``mesh``,
``tables``, ``wells``, ``aquifer``, ``site``, ``checks``, ``report`` and ``command``.
"""

from .hanford import Hanford
from .schemes import two_point_flow

__all__ = ["Hanford", "two_point_flow"]
