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
from .download import download_hanford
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
    """Return the :class:`Settings` of the paper's Hanford study.

    Args:
        case: ``"high"`` for 2000 coefficients, or ``"low"`` for 15.
        residual_variance: σ_r².

    Example:
        >>> rp.invert(model, y_data, u_data, settings=paper_settings("high"))
    """
    modes = (1000, 1000) if case == "high" else (10, 5)
    return Settings.paper(
        mean=PRIOR_MEAN, parameter_modes=modes[0], state_modes=modes[1], residual_variance=residual_variance
    )


@dataclass(frozen=True, eq=False)
class Hanford:
    """The groundwater model of the Hanford Site, as Zong, Barajas-Solano and Tartakovsky (2024) published it.

    Get one with :meth:`read`. Arrays are in the cell order of the published files, and y is the log of transmissivity.

    Attributes:
        folder: The folder of the published files.
        resolution: "1x", "4x" or "16x", for 1475, 5900 or 23,600 cells.
        aquifer: The grid with its boundary conditions.

    Example:
        >>> import rpickle_fd as rp
        >>> from rpickle_fd.groundwater import Hanford
        >>> site = Hanford.read()  # doctest: +SKIP
        >>> model = site.model()  # doctest: +SKIP
        >>> case = site.experiment(model)  # doctest: +SKIP
        >>> posterior = rp.invert(model, case.parameter_data, case.state_data)  # doctest: +SKIP
    """

    folder: Path
    resolution: str
    aquifer: Aquifer

    @classmethod
    def read(cls, folder: Path | str | None = None, resolution: str = "1x") -> "Hanford":
        """Read the mesh and the boundary conditions.

        Args:
            folder: The folder of the published files. Without it they are downloaded, once, which is collective.
            resolution: "1x", "4x" or "16x".

        Returns:
            The site at that resolution.

        Raises:
            InputError: If the resolution is unknown, or a file is missing, damaged or cannot be downloaded.
        """
        require_choice("resolution", resolution, RESOLUTIONS)
        folder = download_hanford(comm=fd.COMM_WORLD) if folder is None else Path(folder)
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
        """Return the forward model, by two-point fluxes and with the paper's scaling of the residual.

        Args:
            comm: The communicator of the mesh.
            derivatives: As for :class:`rpickle_fd.Model`.

        Returns:
            The model, whose unknown is y and whose state is the head, both in DG0.
        """
        return self.aquifer.model(comm, derivatives=derivatives, scale=float(np.exp(-PRIOR_MEAN)))

    @property
    def centroids(self) -> np.ndarray:
        """The centroid of each cell, in the files' order."""
        return self.aquifer.grid.centroids

    def mesh(self, comm: Any = fd.COMM_WORLD) -> Any:
        """Build the Firedrake mesh, for a form of your own.

        Args:
            comm: The communicator of the mesh.

        Returns:
            A mesh of quadrilaterals.
        """
        return self.aquifer.grid.mesh(comm)

    def on_cells(self, mesh: Any, values: np.ndarray) -> fd.Function:
        """Put values that are in the files' cell order on a mesh.

        Args:
            mesh: A mesh from :meth:`mesh`.
            values: A number, or a vector, for each cell.

        Returns:
            A Function in DG0.
        """
        return self.aquifer.grid.cell_function(mesh, values)

    def boundary(self, mesh: Any) -> tuple[fd.Function, fd.Function, fd.Function]:
        """Return the boundary conditions, as :func:`two_point_flow` takes them.

        Args:
            mesh: A mesh from :meth:`mesh`.

        Returns:
            Three Functions on the faces: the head, 1 where there is a head and else 0, and the inflow per unit length.
        """
        head, inflow = self.aquifer.stresses
        assert isinstance(head, FixedHead) and isinstance(inflow, Inflow)
        on_faces = partial(self.aquifer.grid.edge_function, mesh)
        has_head = on_faces(head.edges, np.ones(len(head.edges)))
        return on_faces(head.edges, head.head[:, 0]), has_head, on_faces(inflow.edges, inflow.inflow)

    def truth(self, case: str = "high", path: Path | None = None) -> np.ndarray:
        """Read a true field of y.

        Args:
            case: "high" or "low", for the paper's high-dimensional or low-dimensional case.
            path: A text file with a line for each cell, to be read in place of the published field.

        Returns:
            The value of y in each cell.

        Raises:
            InputError: If the case was not published at this resolution, or the file does not have a finite number
                for each cell.
        """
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
        """Return the cells in which the paper measures the head.

        Args:
            case: "high" or "low".

        Returns:
            The indices of the cells.
        """
        if case == "low":
            return np.array(LOW_CASE_HEAD_CELLS)
        return _read_matlab(self.folder / f"well_cells/well_cells_{self.resolution}.mat", "well_cells")[0].ravel() - 1

    def parameter_cells(self, case: str = "high", count: int | None = None, row: int | None = None) -> np.ndarray:
        """Return one of the published sets of cells in which y is measured. The defaults are the paper's.

        Args:
            case: "high" or "low".
            count: The number of cells in the set.
            row: Which of the sets of that size.

        Returns:
            The indices of the cells.

        Raises:
            InputError: If no such set was published, or its file is missing or damaged.
        """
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
        """Measure a case's true field exactly, and measure the heads that it gives.

        Args:
            model: The model from :meth:`model`.
            case: "high" or "low".
            count: As for :meth:`parameter_cells`.
            row: As for :meth:`parameter_cells`.
            truth: The ``path`` of :meth:`truth`.
            head_noise: The standard deviation of the errors that are added to the heads.

        Returns:
            An object with the ``truth``, its ``heads``, the ``parameter_data`` and ``state_data`` for
            :func:`rpickle_fd.invert`, and a method ``score_posterior``.

        Raises:
            InputError: As :meth:`truth` and :meth:`parameter_cells` do.
        """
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
