"""How near the main kernels come to the limits of one core, and the libraries' factors beside ours.

.venv/bin/python benchmarks/kernels.py

A solve for one vector must read the factor twice, so its limit is the speed at which BLAS reads as many bytes. A
block's limit, and the factoring's, is the rate of BLAS's product of two large matrices.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from common import markdown_table
from firedrake import dot, dx, grad, inner

import rpickle_fd as rp
from rpickle_fd.forward.equations.linear.direct import solve_block
from rpickle_fd.forward.forms.assemblers import CachedAssembler
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.linalg.factor import SparseLDU
from rpickle_fd.linalg.fronts import Fronts
from rpickle_fd.linalg.vecchia.ordering import Ordering
from rpickle_fd.priors.vecchia import vecchia_factor
from rpickle_fd.tools import parse_arguments, print_once

COLUMNS, NEIGHBOURS = 32, 24
#: By whether the matrix is symmetric.
LIBRARIES = {True: ("petsc", "cholmod", "mumps"), False: ("petsc", "umfpack", "mumps")}

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--cells", type=int, nargs="+", default=[64, 512], help="along a side of a square of P1 elements")
args = parse_arguments(parser)


def seconds(work: Callable[[], object]) -> float:
    """The least of several runs."""
    times: list[float] = []
    while len(times) < 3 or sum(times) < 0.3:
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def reading(size: int) -> float:
    """The seconds that it takes to read this many bytes again and again, from wherever they fit."""
    halves = np.ones((2, size // 16))
    return seconds(lambda: halves[0] @ halves[1])


def timed(taken: float, limit: float | None = None, count: int = 1) -> str:
    """Milliseconds for each of ``count``, and the share of the limit's speed."""
    return f"{1e3 * taken / count:.3g}" + ("" if limit is None else f" ({limit / taken:.0%})")


def ours(matrix: Any, symmetric: bool, right: np.ndarray) -> list[str]:
    starts, columns, entries = matrix.getValuesCSR()
    fronts = Fronts(starts, columns)
    factor = SparseLDU(fronts)
    vector = right[:, 0].copy()
    sides = 1 if symmetric else 2
    return [
        timed(seconds(lambda: factor.factorize(entries, symmetric)), 2 * sides * fronts.operations / RATE),
        timed(seconds(lambda: factor.solve(vector)), 2 / sides * reading(8 * sides * fronts.entries)),
        timed(seconds(lambda: factor.solve(right)), 4 * fronts.entries * COLUMNS / RATE, COLUMNS),
    ]


def theirs(matrix: Any, symmetric: bool, right: np.ndarray, package: str) -> list[str]:
    ksp = fd.PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.pc.setType("cholesky" if symmetric else "lu")
    ksp.pc.setFactorSolverType(package)
    if package == "petsc":
        ksp.pc.setFactorOrdering("amd")
    x, b = matrix.createVecs()
    b.array_w[:] = right[:, 0]
    columns = np.asfortranarray(right)

    def factor() -> None:
        matrix.stateIncrease()
        ksp.setUp()

    works = factor, lambda: ksp.solve(b, x), lambda: solve_block(ksp, columns)
    figures = [timed(seconds(work), count=count) for work, count in zip(works, (1, 1, COLUMNS), strict=True)]
    ksp.destroy()
    return figures


def of_root(space: Space, block: np.ndarray) -> list[str]:
    field = rp.GaussianPrior(rp.Matern(1.5, 1.0, 0.25)).on(space)
    ordering = Ordering(space.points, np.empty(0, dtype=int))
    root = vecchia_factor(field, ordering, NEIGHBOURS)
    vector = block[:, 0].copy()
    return [
        timed(seconds(lambda: vecchia_factor(field, ordering, NEIGHBOURS))),
        timed(seconds(lambda: root.times(root.transposed_times(vector))), 2 * reading(12 * root.weights.size)),
        timed(
            seconds(lambda: root.times(root.transposed_times(block))), 4 * root.weights.size * COLUMNS / RATE, COLUMNS
        ),
    ]


def compared(cells: int) -> None:
    V = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells), "CG", 1)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    bcs = [fd.DirichletBC(V, 0.0, (3, 4))]
    diffusion = fd.exp(fd.Function(V)) * inner(grad(u), grad(v)) * dx(degree=2)
    right = np.random.default_rng(0).standard_normal((V.dim(), COLUMNS))
    rows = []
    for symmetric, form in ((True, diffusion), (False, diffusion + dot(fd.Constant((3, 1)), grad(u)) * v * dx)):
        matrix = fd.assemble(form, bcs=bcs).petscmat
        kind = "symmetric" if symmetric else "not symmetric"
        rows.append([f"{kind}: ours", *ours(matrix, symmetric, right)])
        rows += [[f"{kind}: {each}", *theirs(matrix, symmetric, right, each)] for each in LIBRARIES[symmetric]]
    rows.append(["the prior's root and its transpose", *of_root(Space(V), right)])
    print_once(markdown_table([f"{cells}² cells, in ms", "making it", "one vector", f"a column of {COLUMNS}"], rows))
    tensor = fd.assemble(diffusion, bcs=bcs)
    again = seconds(CachedAssembler(diffusion, bcs=bcs, mat_type="aij"))
    plain = seconds(lambda: fd.assemble(diffusion, bcs=bcs, tensor=tensor))
    print_once(f"Assembling the matrix again takes {timed(again)} ms, and by Firedrake's assemble {timed(plain)} ms.\n")


square = np.ones((1500, 1500))
RATE = 2 * len(square) ** 3 / seconds(lambda: square @ square)
print_once(f"BLAS does {RATE / 1e9:.0f} GFlop/s, and reads memory at {0.8 / reading(800_000_000):.0f} GB/s.\n")
for cells in args.cells:
    compared(cells)
