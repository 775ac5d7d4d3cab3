"""What the command and the demos share: their arguments, their printing and how they end."""

import argparse
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from firedrake.petsc import PETSc
from mpi4py import MPI

from .errors import InputError, InversionWarning, SolveError

PETSC_OPTIONS = ("-tao_", "-eps_", "-st_", "-snes_", "-ksp_", "-pc_", "-mat_", "-log_", "-options_", "-info")


def say(*parts: object) -> None:
    """Print once, however many ranks there are."""
    if MPI.COMM_WORLD.rank == 0:
        print(*parts, flush=True)


def parse(parser: argparse.ArgumentParser, arguments: Sequence[str] | None = None) -> argparse.Namespace:
    """Parse the arguments. PETSc's own, such as ``-tao_monitor``, are left for PETSc, which has read them."""
    ours: list[str] = []
    after_petsc = False
    for word in sys.argv[1:] if arguments is None else arguments:
        is_value = after_petsc and not word.startswith("-")
        after_petsc = word.startswith(PETSC_OPTIONS)
        if not (after_petsc or is_value):
            ours.append(word)
    database = PETSc.Options()
    for word in ours:  # PETSc has read these too, and would complain at exit that nothing used them.
        if word.startswith("-"):
            del database[word]
    with open(os.devnull, "w") as sink:
        streams = sys.stdout, sys.stderr
        if MPI.COMM_WORLD.rank:
            sys.stdout = sys.stderr = sink
        try:
            return parser.parse_args(ours)
        finally:
            sys.stdout, sys.stderr = streams


@contextmanager
def plain_errors() -> Iterator[None]:
    """End with one message and no traceback: status 2 for bad input, 1 for a failed solve, 130 for Ctrl-C.

    The package raises these errors on all ranks together, so the first rank speaks for all.
    """
    standard = warnings.formatwarning

    def short(message: Any, category: type[Warning], *place: Any) -> str:
        return f"warning: {message}\n" if category is InversionWarning else standard(message, category, *place)

    warnings.formatwarning = short  # type: ignore[assignment]
    try:
        yield
    except (InputError, SolveError, ImportError, KeyboardInterrupt) as error:
        interrupted = isinstance(error, KeyboardInterrupt)
        if MPI.COMM_WORLD.rank == 0:
            message = "interrupted: run the same command to resume" if interrupted else f"error: {error}"
            print(message, file=sys.stderr, flush=True)
        raise SystemExit(130 if interrupted else 1 if isinstance(error, SolveError) else 2) from None
    finally:
        warnings.formatwarning = standard


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
