"""Imports of the optional dependencies."""

import importlib
import warnings
from typing import Any


def import_optional(module: str, group: str) -> Any:
    """Import and return an optional module.

    Args:
        module: the name of the module.
        group: the extra of this package that installs it.

    Raises:
        ImportError: if the module is missing. The message says how to install it.

    Example:
        >>> arviz = tools.import_optional("arviz", "mcmc")
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next version once a day.
            return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(f"this needs {module}, from the '{group}' extra: pip install {module}") from error


def import_slepc() -> Any:
    """Import SLEPc, or raise an error that says how to install it. Firedrake's default installation lacks it."""
    try:
        return importlib.import_module("slepc4py.SLEPc")
    except ImportError as error:
        raise ImportError(
            "computing modes needs SLEPc, which this Firedrake lacks. Configure PETSc again with --download-slepc, "
            "set SLEPC_DIR=$PETSC_DIR/$PETSC_ARCH, and run: pip install 'firedrake[slepc]'. "
            "Or run 'make env' in a checkout of rpickle_fd, which builds everything"
        ) from error
