"""Imports Firedrake. PETSc then reads the command line, and would stop at an argument that the locale cannot decode."""

import sys

_arguments, sys.argv = sys.argv, [word.encode(errors="replace").decode() for word in sys.argv]
try:
    import firedrake  # noqa: F401
finally:
    sys.argv = _arguments
