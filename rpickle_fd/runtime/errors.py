"""The package's exceptions and warnings, and checks of common kinds of argument."""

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
    """An argument or a data set cannot be used. The message names the cause.

    Example:
        >>> try:
        ...     rp.Matern(1.5, variance=-1.0, length=0.2)
        ... except rp.InputError as error:
        ...     print(error)
        variance must be a positive, finite number, not -1.0
    """


class StorageError(InputError):
    """A run's folder or file is damaged, too new, in use, unwritable, or belongs to other inputs.

    Example:
        >>> try:
        ...     posterior = rp.load("run")
        ... except rp.StorageError as error:
        ...     print(error)
    """


class NoSecondDerivativeError(InputError):
    """A second derivative was requested from a step of the model that has only first derivatives."""


class SolveError(RuntimeError):
    """A forward solve, an eigenproblem or a minimization did not converge.

    Example:
        >>> try:
        ...     estimate = rp.find_map(problem)
        ... except rp.SolveError as error:
        ...     print(error)
    """


class InversionWarning(UserWarning):
    """A result was computed, but it is surprising or may be unreliable. The message says what to check.

    Example:
        >>> warnings.simplefilter("error", rp.InversionWarning)  # Stop at the first one.
    """


def warn(message: str, comm: MPI.Comm) -> None:
    """Issue an :class:`InversionWarning` on rank 0 of ``comm`` only."""
    if comm.rank == 0:
        warnings.warn(message, InversionWarning, stacklevel=3)


class WarningLog:
    """Issues each distinct warning once, and keeps the ``messages`` for the diagnostics."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self.messages: list[str] = []

    def warn(self, message: str) -> None:
        """Issue and record the warning, unless it has been issued before."""
        if message not in self.messages:
            self.messages.append(message)
            warn(message, self._comm)


def suggestion(word: object, known: Collection[str]) -> str:
    """Return the end of a message about an unknown ``word``: the closest ``known`` word, or else all of them."""
    close = difflib.get_close_matches(str(word).lower(), known, n=1)
    return f"did you mean '{close[0]}'?" if close else "choose from " + ", ".join(known)


def require_choice(name: str, value: object, known: Collection[str]) -> None:
    """Raise :class:`InputError` unless the argument called ``name`` is one of the ``known`` strings."""
    if not isinstance(value, str) or value not in known:
        raise InputError(f"unknown {name} {value!r}: {suggestion(value, known)}")


def require_count(name: str, value: Any, least: int = 1) -> None:
    """Raise :class:`InputError` unless the argument called ``name`` is an integer of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")


def require_positive(name: str, value: Any) -> None:
    """Raise :class:`InputError` unless the argument called ``name`` is a positive, finite number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < float("inf"):
        raise InputError(f"{name} must be a positive, finite number, not {value!r}")
