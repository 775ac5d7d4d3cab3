"""The Hanford Site problem of Zong, Barajas-Solano and Tartakovsky (2024), read from their published files."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import firedrake as fd
import h5py
import numpy as np

from rpickle_fd import InputError, Model, Settings
from .download import download
from .experiment import TwinExperiment
from .flow import Aquifer
from .formatting import require_choice
from .grid import Grid
from .stresses import FixedHead, Inflow

RESOLUTIONS = ("1x", "4x", "16x")
#: The paper's prior mean of y. Its residual is the net outflow times exp(−PRIOR_MEAN).
PRIOR_MEAN = 7.0
#: The cells whose heads the paper's low-dimensional case measures.
LOW_CASE_HEAD_CELLS = (1403, 538, 211, 1349, 870, 909, 696, 1159, 511, 921)


def paper_settings(case: str, residual_variance: float = 1e-2) -> Settings:
    modes = (1000, 1000) if case == "high" else (10, 5)
    return Settings.paper(
        mean=PRIOR_MEAN, parameter_modes=modes[0], state_modes=modes[1], residual_variance=residual_variance
    )


@dataclass(frozen=True, eq=False)
class Hanford:
    """The published files in ``folder``, at one resolution. Arrays are in the files' cell order."""

    folder: Path
    resolution: str
    aquifer: Aquifer

    @classmethod
    def read(cls, folder: Path | str | None = None, resolution: str = "1x") -> "Hanford":
        """Without a ``folder`` the files are downloaded, once. That is collective."""
        require_choice("resolution", resolution, RESOLUTIONS)
        folder = download(comm=fd.COMM_WORLD) if folder is None else Path(folder)
        geometry, conditions = folder / f"geom/geom_{resolution}.mat", folder / f"bc/bc_{resolution}.mat"
        points, cells, faces = _read_matlab(geometry, "nodes/coords", "cells/nodes", "faces/nodes")
        index, kind, value = map(np.ravel, _read_matlab(conditions, "index", "kind", "value"))
        grid = Grid(points.T.copy(), cells.T.astype(int) - 1)
        edges = (faces.reshape(-1, 2).astype(int) - 1)[index.astype(int) - 1]
        has_head, has_inflow = kind == ord("D"), kind == ord("N")
        head = FixedHead("head", edges[has_head], np.column_stack([value[has_head], value[has_head]]))
        inflow = Inflow("inflow", edges[has_inflow], (value / grid.lengths(edges))[has_inflow])
        return cls(folder, resolution, Aquifer(grid, (head, inflow)))

    def model(self, comm: Any = fd.COMM_WORLD, derivatives: str | None = None) -> Model:
        return self.aquifer.model(comm, derivatives=derivatives, scale=float(np.exp(-PRIOR_MEAN)))

    @property
    def centroids(self) -> np.ndarray:
        return self.aquifer.grid.centroids

    def mesh(self, comm: Any = fd.COMM_WORLD) -> Any:
        """The Firedrake mesh of quadrilaterals."""
        return self.aquifer.grid.mesh(comm)

    def on_cells(self, mesh: Any, values: np.ndarray) -> fd.Function:
        """The DG0 Function with a value, or a vector, for each cell in the files' order."""
        return self.aquifer.grid.cell_function(mesh, values)

    def boundary(self, mesh: Any) -> tuple[fd.Function, fd.Function, fd.Function]:
        """On each face: the head, 1 where there is a head and else 0, and the inflow per unit length."""
        head, inflow = self.aquifer.stresses
        assert isinstance(head, FixedHead) and isinstance(inflow, Inflow)
        on_faces = partial(self.aquifer.grid.edge_function, mesh)
        has_head = on_faces(head.edges, np.ones(len(head.edges)))
        return on_faces(head.edges, head.head[:, 0]), has_head, on_faces(inflow.edges, inflow.inflow)

    def truth(self, case: str = "high", path: Path | None = None) -> np.ndarray:
        """The true y of a case, or that in the text file ``path``, which has one cell a line."""
        require_choice("case", case, ("high", "low"))
        if case == "low" and self.resolution != "1x":
            raise InputError("the low case was published at resolution 1x only")
        if path is None and case == "high":
            path = self.folder / f"RF1/conduct_log_RF1_{self.resolution}.mat"
            values = _read_matlab(path, "conduct_log")[0].ravel()
        else:
            path = path or self.folder / "yobs/Y_smooth.out"
            with _data_file_errors(path):
                values = np.loadtxt(path, ndmin=1, encoding="utf-8-sig")
        if values.shape != (count := len(self.aquifer.grid.cells),):
            raise InputError(f"{path} has {values.size} values but the mesh has {count} cells: is it truncated?")
        if not np.isfinite(values).all():
            raise InputError(f"{path} holds NaN or infinity, first at cell {np.argmin(np.isfinite(values))}")
        return values

    def head_cells(self, case: str = "high") -> np.ndarray:
        if case == "low":
            return np.array(LOW_CASE_HEAD_CELLS)
        return _read_matlab(self.folder / f"well_cells/well_cells_{self.resolution}.mat", "well_cells")[0].ravel() - 1

    def parameter_cells(self, case: str = "high", count: int | None = None, row: int | None = None) -> np.ndarray:
        """The cells with a y value: one published set of ``count`` cells. The defaults are the paper's."""
        count = (100 if case == "high" else 10) if count is None else count
        row = (3 if (case, count) == ("low", 10) else 0) if row is None else row
        path = self.folder / f"yobs/yobs_{count}_{self.resolution}.npy"
        published = (10, 25, 50, 100, 200) if self.resolution == "1x" else (25, 50, 100, 200, 400)
        if count not in published and not path.exists():
            raise InputError(f"no sets of {count} y values were published at {self.resolution}, only of {published}")
        with _data_file_errors(path):
            sets = np.load(path)
        if not 0 <= row < len(sets):
            raise InputError(f"{path} has sets 0 to {len(sets) - 1}, not {row}")
        return sets[row]

    def experiment(
        self,
        model: Model,
        case: str = "high",
        count: int | None = None,
        row: int | None = None,
        truth: Path | None = None,
        head_noise: float = 0.0,
    ) -> TwinExperiment:
        """Exact measurements of a case's true field, and measurements of the heads that it gives."""
        cells = self.parameter_cells(case, count, row), self.head_cells(case)
        return TwinExperiment.measure(self.aquifer.grid, model, self.truth(case, truth), *cells, (0.0, head_noise))


def _read_matlab(path: Path, *names: str) -> list[np.ndarray]:
    """Return the arrays with these ``names`` from a MATLAB file."""
    with _data_file_errors(path), h5py.File(path, "r", locking=False) as file:
        return [file[name][()] for name in names]


@contextmanager
def _data_file_errors(path: Path) -> Iterator[None]:
    """Require a data file, and report a failure to read it as an error of the input."""
    if not Path(path).is_file():
        raise InputError(f"the data file {path} is missing")
    try:
        yield
    except (OSError, KeyError, ValueError, EOFError) as error:
        raise InputError(f"the data file {path} is truncated or damaged: {error}") from None
