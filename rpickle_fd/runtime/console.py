"""Argument parsing, printing and error handling for the command and the demos, on any number of ranks."""

import argparse
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from io import StringIO
from typing import Any

from firedrake.petsc import PETSc
from mpi4py import MPI

from .errors import InputError, InversionWarning, SolveError
from .mpi.abort import all_or_abort

PETSC_OPTIONS = ("-tao_", "-eps_", "-st_", "-snes_", "-ksp_", "-pc_", "-mat_", "-log_", "-options_", "-info")


def print_once(*parts: object) -> None:
    """Print on rank 0 only.

    Args:
        *parts: as for ``print``.

    Example:
        >>> tools.print_once(posterior)
    """
    if MPI.COMM_WORLD.rank == 0:
        print(*parts, flush=True)


def parse_arguments(parser: argparse.ArgumentParser, arguments: Sequence[str] | None = None) -> argparse.Namespace:
    """Parse the command line. PETSc's options, such as ``-tao_monitor``, are skipped, since PETSc has read them.

    Args:
        parser: the program's own arguments.
        arguments: the words to parse, by default those of the command line.

    Example:
        >>> args = tools.parse_arguments(parser)
    """
    remaining: list[str] = []
    after_petsc = False
    for word in sys.argv[1:] if arguments is None else arguments:
        is_value = after_petsc and not word.startswith("-")
        after_petsc = word.startswith(PETSC_OPTIONS)
        if not (after_petsc or is_value):
            remaining.append(word)
    database = PETSc.Options()
    for word in remaining:  # PETSc has read these too, and would complain at exit that nothing used them.
        if word.startswith("-"):
            del database[word]
    if MPI.COMM_WORLD.rank == 0:
        return parser.parse_args(remaining)
    with redirect_stdout(StringIO()), redirect_stderr(StringIO()):
        return parser.parse_args(remaining)


@contextmanager
def exit_on_error() -> Iterator[None]:
    """Exit with one message and no traceback: status 2 for bad input, 1 for a failed solve, 130 for Ctrl-C.

    The package raises these errors on all ranks together, so only rank 0 prints them. Inside the context, an
    :class:`InversionWarning` is printed without its source line.

    Example:
        >>> with tools.exit_on_error():
        ...     posterior = rp.invert(model, state_data=heads)
    """
    standard = warnings.formatwarning

    def format_warning(message: Any, category: type[Warning], *place: Any) -> str:
        return f"warning: {message}\n" if category is InversionWarning else standard(message, category, *place)

    warnings.formatwarning = format_warning  # type: ignore[assignment]
    # Ctrl-C reaches the ranks of mpiexec as SIGTERM, and so does the end of a batch job's time.
    on_terminate = signal.signal(signal.SIGTERM, signal.default_int_handler)
    world = MPI.COMM_WORLD
    try:
        with all_or_abort(world):
            yield
    except (InputError, SolveError, ImportError) as error:
        if world.rank == 0:
            print(f"error: {error}", file=sys.stderr, flush=True)
        world.Barrier()  # mpiexec ends the job, and drops its output, as soon as one rank exits.
        raise SystemExit(1 if isinstance(error, SolveError) else 2) from None
    except KeyboardInterrupt:
        if world.rank == 0:
            print("\ninterrupted: run the same command to resume", file=sys.stderr, flush=True)
        if world.size > 1:
            os._exit(130)  # An orderly exit would wait for ranks that may not have been interrupted.
        raise SystemExit(130) from None
    finally:
        warnings.formatwarning = standard
        signal.signal(signal.SIGTERM, on_terminate or signal.SIG_DFL)
