"""The package's exceptions and warnings, and the checks of input that several stages share."""

import difflib
import numbers
import warnings
from collections.abc import Collection
from typing import Any

from mpi4py import MPI

#: The end of a message about something that is not a form, or whose form is not the whole problem.
USE_SIMULATION = (
    "For a program, a library's solver or a time stepper, write a function that runs it and gives the state, and use "
    "Simulation(function, parameter)"
)


class InputError(ValueError):
    """The input cannot be used. The message names the cause."""


class StorageError(InputError):
    """A run's folder or file is damaged, too new, in use, unwritable, or belongs to other inputs."""


class NoSecondDerivativeError(InputError):
    """A step of the model has first derivatives alone."""


class SolveError(RuntimeError):
    """A forward solve, an eigenproblem or a minimization did not converge."""


class InversionWarning(UserWarning):
    """The result exists, but something about it deserves a look."""


def warn(message: str, comm: MPI.Comm) -> None:
    """Warn once, on the first rank."""
    if comm.rank == 0:
        warnings.warn(message, InversionWarning, stacklevel=3)


class Notes:
    """Warnings that are each given once, and kept for the diagnostics."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self.messages: list[str] = []

    def warn(self, message: str) -> None:
        if message not in self.messages:
            self.messages.append(message)
            warn(message, self._comm)


def suggestion(word: object, known: Collection[str]) -> str:
    """The end of a message about an unknown ``word``: the closest known one, or all of them."""
    close = difflib.get_close_matches(str(word).lower(), known, n=1)
    return f"did you mean '{close[0]}'?" if close else "choose from " + ", ".join(known)


def require_choice(name: str, value: object, known: Collection[str]) -> None:
    if not isinstance(value, str) or value not in known:
        raise InputError(f"unknown {name} {value!r}: {suggestion(value, known)}")


def require_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")


def require_positive(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < float("inf"):
        raise InputError(f"{name} must be a positive, finite number, not {value!r}")
