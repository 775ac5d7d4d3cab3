"""Imports Firedrake. PETSc then reads the command line, and would stop at an argument that the locale cannot decode."""

import atexit
import gc
import sys

_arguments, sys.argv = sys.argv, [word.encode(errors="replace").decode() for word in sys.argv]
try:
    import firedrake  # noqa: F401
finally:
    sys.argv = _arguments

# PetscFinalize has a collective step that only ranks with PETSc objects on COMM_WORLD take. Ranks that have last
# collected their garbage at different times can differ in that, and the program would then hang at its exit.
atexit.register(gc.collect)
