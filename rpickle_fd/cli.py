"""The entry point of the ``rpickle-fd`` command, which is in ``site``."""

from .groundwater.site.command import EXAMPLE, main

__all__ = ["EXAMPLE", "main"]
