"""The entry point of the ``rpickle-fd`` command, which is in ``groundwater.command``."""

from .groundwater.command.main import EXAMPLE, main

__all__ = ["EXAMPLE", "main"]
