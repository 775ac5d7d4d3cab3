"""Imports of the optional dependencies."""

import importlib
import warnings
from typing import Any


def extra(module: str, group: str) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next version once a day.
            return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(f"this needs {module}, from the '{group}' extra: pip install {module}") from error
