"""Steady groundwater flow on top of the general method: Darcy's forms, the Hanford data and the ``rpickle-fd`` command.

Only the names in ``__all__`` are public. Imports run one way: the modules here, then ``inputs``, ``gis``, ``mesh``,
``tables``, ``wells``, ``aquifer``, ``site``, ``checks``, ``report`` and ``command``.
"""

from .download import download_hanford
from .experiment import TwinExperiment
from .hanford import Hanford, paper_settings
from .schemes import two_point_flow

__all__ = ["Hanford", "TwinExperiment", "download_hanford", "paper_settings", "two_point_flow"]
