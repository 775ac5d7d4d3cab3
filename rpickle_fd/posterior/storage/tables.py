"""The plain-text results of a run: ``summary.json`` and ``fields.csv``."""

import json
import platform
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from rpickle_fd.forward.spaces.cells import cell_centroids, cell_operator
from rpickle_fd.posterior.posterior import Posterior
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.files.atomic import write_atomically
from rpickle_fd.runtime.files.hdf5 import FORMAT
from rpickle_fd.runtime.files.records import plain
from rpickle_fd.runtime.memory import peak_bytes
from rpickle_fd.supported_versions import installed_version


def versions() -> dict[str, str]:
    """Return the versions of Python, this package and its main dependencies, by name.

    Example:
        >>> tools.versions()["firedrake"]
    """
    packages = "rpickle_fd", "firedrake", "petsc4py", "slepc4py", "pyadjoint-ad", "numpy", "scipy"
    return {"python": platform.python_version()} | {package: installed_version(package) for package in packages}


def write_summary(posterior: Posterior, folder: Path) -> None:
    summary = {
        "format": FORMAT,
        "samples": len(posterior),
        "failed": len(posterior.failed),
        "failed_samples": posterior.failed,
        "method": posterior.draws.method,
        "settings": posterior.settings,
        "seconds": posterior.seconds,
        "map": {"loss": posterior.estimate.loss, "iterations": posterior.estimate.iterations},
        "numbers": {
            name: {statistic: float(values[0]) for statistic, values in vars(field.values).items()}
            for name, field in posterior.fields.items()
            if field.space.scalar
        },
        "sampler": posterior.info,
        "diagnostics": asdict(posterior.diagnostics),
        "ranks": posterior.executor.comm.size,
        "peak_megabytes": posterior.executor.comm.allgather(peak_bytes() // 2**20),
        "versions": versions(),
    }
    # JSON has no NaN or infinity.
    text = json.dumps(json.loads(json.dumps(summary, default=plain), parse_constant=lambda _: None), indent=2)
    posterior.executor.on_root(lambda: write_atomically(folder / "summary.json", text + "\n"))


def cell_table(posterior: Posterior) -> dict[str, Array]:
    """Return the columns of ``fields.csv`` by name: each cell's centroid, and the statistics at its middle. Collective.

    The mesh is that of the first state, or if that is a cloud of points, of the first field that has cells. Fields on
    other meshes are left out.

    Args:
        posterior: a result of :func:`invert`, :func:`sample` or :func:`load`.

    Example:
        >>> tools.cell_table(posterior)["parameter_mean"]
    """
    spaces = [posterior.layout.states[0].space, *(field.space for field in posterior.fields.values())]
    mesh_space = next((space for space in spaces if not space.on_cloud and not space.scalar), spaces[0])
    centroids = cell_centroids(mesh_space)
    columns = dict(zip("xyz", centroids.T, strict=False))
    for field in posterior.fields.values():
        if field.space.scalar or field.space.mesh is not mesh_space.mesh:
            continue
        values = field.statistics_of(cell_operator(field.space))
        for statistic in ("map", "mean", "std"):
            parts = getattr(values, statistic).reshape(len(centroids), -1).T
            suffixes = [f"_{index}" for index in range(len(parts))] if len(parts) > 1 else [""]
            columns |= {f"{field.name}_{statistic}{suffix}": part for suffix, part in zip(suffixes, parts, strict=True)}
    return columns


def write_fields(posterior: Posterior, folder: Path) -> None:
    columns = cell_table(posterior)

    def write(file: Any) -> None:
        table = np.column_stack(list(columns.values()))
        np.savetxt(file, table, fmt="%.15g", delimiter=",", header=",".join(columns), comments="")

    posterior.executor.on_root(lambda: write_atomically(folder / "fields.csv", write))
