"""Point values in the top layer of a periodic extrusion.

There Firedrake 2026.10 looks for the nodes of the seam above the top, and not at the bottom. A discontinuous field has
no nodes on the seam, so fields are read through a discontinuous copy.
"""

from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from mpi4py import MPI
from pyadjoint import no_annotations
from ufl.algorithms import extract_coefficients

from .elements import is_real, is_vertically_constant
from .matrices import MatrixReader
from .space import Space

SEAM_UNSUPPORTED = (
    "Firedrake interpolates wrongly onto a VertexOnlyMesh in the top layer of a periodic extrusion: make the field "
    "itself the state, and give the points as Observations"
)


def reaches_seam(cloud: Any, mesh: Any) -> bool:
    """Return whether ``mesh`` is a periodic extrusion, and ``cloud`` has a point in its top layer. Collective."""
    if not mesh.extruded or not mesh.extruded_periodic:
        return False
    top = mesh.layers - 2
    return bool(mesh.comm.allreduce(np.any(cloud.cell_parent_extrusion_height_list == top), MPI.LOR))


@no_annotations
def without_seam(space: Space) -> tuple[Space, sp.csr_matrix]:
    """Return the discontinuous space that holds ``space``, and the matrix that takes a field there."""
    broken = Space(_broken_space(space.V))
    breaking = sp.csr_matrix((broken.size, space.size))
    for block, (sub, broken_sub) in enumerate(zip(space.V.subspaces, broken.V.subspaces, strict=True)):
        rows = broken.block_positions[block]
        columns = space.block_positions[block]
        if _needs_no_copy(sub):
            breaking += sp.csr_matrix((np.ones(len(rows)), (rows, columns)), shape=breaking.shape)
            continue
        copying = fd.interpolate(fd.TrialFunction(sub.collapse()), broken_sub.collapse())
        matrix = fd.assemble(copying, mat_type="aij").petscmat
        breaking += MatrixReader(space, matrix, rows, columns, breaking.shape)(matrix)
    return broken, breaking


@no_annotations
def in_broken_spaces(expression: Any) -> Any:
    """Return ``expression`` with a discontinuous copy of each Function."""
    copies = {}
    for function in extract_coefficients(expression):
        copies[function] = fd.Function(_broken_space(function.function_space()))
        for part, copy in zip(function.subfunctions, copies[function].subfunctions, strict=True):
            if _needs_no_copy(part.function_space()):
                copy.assign(part)
            else:
                copy.interpolate(part)
    return ufl.replace(expression, copies)


def _needs_no_copy(V: Any) -> bool:
    """Return whether fields in ``V`` are constant along the extrusion, and so have no seam."""
    return is_real(V.ufl_element()) or is_vertically_constant(V.ufl_element())


def _broken_space(V: Any) -> Any:
    """Return ``V`` with each sub-space that has a seam made discontinuous."""
    parts = [sub.collapse() if _needs_no_copy(sub) else sub.collapse().broken_space() for sub in V.subspaces]
    return parts[0] if len(parts) == 1 else fd.MixedFunctionSpace(parts)
