"""Assembles the finished samples in an old ``checkpoint`` folder, as its run would have for ``posterior.npz``."""

import re
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rpickle_fd.forward.models.base import ForwardModel
from rpickle_fd.forward.spaces.elements import is_lagrange, is_real
from rpickle_fd.inference.driver import deal_by_weight
from rpickle_fd.inference.samplers.mass_matrices import DenseMassMatrix, LowRankMassMatrix, MassMatrix
from rpickle_fd.inference.samplers.metropolis import independence_chain
from rpickle_fd.inference.samplers.nuts import places_in_chains
from rpickle_fd.posterior.storage.layouts import numbered_keys
from rpickle_fd.posterior.storage.matching import stored_numbers
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import StorageError, warn
from rpickle_fd.runtime.mpi.executor import Executor
from rpickle_fd.runtime.mpi.sample_array import SampleArray
from .archive import Members, read_archive

SOLVE_COLUMNS = ("converged", "loss", "decrement", "iterations", "factorizations", "log_weight")
NUTS_COLUMNS = ("loss", "diverging", "n_steps", "acceptance_rate", "step_size", *["_dual_averaging"] * 4)
#: The columns of a row between its coefficients and its state, for each method.
COLUMNS = {"rpickle": SOLVE_COLUMNS, "metropolis": SOLVE_COLUMNS, "nuts": NUTS_COLUMNS, "laplace": ()}
SAMPLING_OPTIONS = ("weight", "hessian", "chains", "warmup", "metric", "target_acceptance")


class StoredRow(NamedTuple):
    """A row's batch file, its index there, and its statistics."""

    path: Path
    place: int
    stats: dict[str, float]


class OldCheckpoint:
    """Reads the inputs, the MAP and the samples' statistics in ``folder``. A rank makes one by itself.

    Attributes:
        rows: the finished samples by their numbers.
        failed: the numbers of the samples that did not converge.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.inputs = read_archive(folder / "inputs.npz")
        self.method = self.inputs["method"]
        self.rows: dict[int, StoredRow] = {}
        self.failed: list[int] = []
        if any(folder.glob(f"{self.method}/*.npz")):
            self.map = read_archive(folder / "map.npz")
            self.weights = self.map.get("minima_weights", np.ones(1))
            rows = self._nuts_draws() if self.method == "nuts" else self._table(self.method)
            self.rows = {number: row for number, row in rows.items() if row.stats.get("converged", True)}
            self.failed = sorted(rows.keys() - self.rows.keys())

    def members(self, model: ForwardModel) -> Members:
        """Return the members that ``posterior.npz`` would have, with the layout split as ``model`` is. Collective."""
        executor = Executor(model.comm)
        members = executor.on_root(lambda: read_archive(self.folder / "priors.npz"))
        members |= self._layout(members, model)
        members |= {name: value for name, value in self.map.items() if name.startswith(("minima_", "search"))}
        members |= {f"map_{name}": self.map.get(name) for name in ("loss", "iterations", "state")}
        members |= {"map": self.map["coefficients"], "seconds": {"map": self.map["seconds"]}, "failed": self.failed}
        options = {name: self.inputs[name] for name in SAMPLING_OPTIONS if name in self.inputs}
        members["settings"] |= {"seed": self.inputs["seed"], "method": self.method, **options}
        if members["settings"]["residual_variance"]:  # No state then solves the PDE, so only this solve can be checked.
            members["map_solution"] = self.map.get("witness_u")
        return members | {"method": self.method, "info": options} | self._samples(executor)

    def _table(self, name: str) -> dict[int, StoredRow]:
        """Return the rows of a table in the order of their numbers. Of several tries, one that converged counts."""
        size = len(self.map["coefficients"])
        rows: dict[int, StoredRow] = {}
        for path in sorted(self.folder.glob(f"{name}/*.npz")):
            batch = read_archive(path)
            for place, number in enumerate(batch["numbers"].tolist()):
                stats = dict(zip(COLUMNS[self.method], batch["rows"][place, size:], strict=False))
                if stats.get("converged", True) or number not in rows:
                    rows[number] = StoredRow(path, place, stats)
        return dict(sorted(rows.items()))

    def _nuts_draws(self) -> dict[int, StoredRow]:
        """Return the draws after the warm-up, by the numbers of the samples that they are."""
        chains = self.inputs["chains"]
        tables = [self._table(_of_minimum("nuts", minimum)) for minimum in range(len(self.weights))]
        more_than_all = int((max(tables[0]) + 1) * chains / self.weights[0])
        minima = deal_by_weight(self.weights, self.inputs["seed"], np.arange(more_than_all))
        places = places_in_chains(minima, chains) + self.inputs["warmup"] * chains
        rows = [tables[minimum].get(place) for minimum, place in zip(minima, places, strict=True)]
        # The chains of a light minimum made more draws than its share. The heaviest ran first, and sets the end.
        heavy_so_far = np.cumsum(minima == 0)
        end = max((heavy_so_far[k] for k, row in enumerate(rows) if row and minima[k] == 0), default=0)
        return {number: row for number, row in enumerate(rows) if row and heavy_so_far[number] <= end}

    def _samples(self, executor: Executor) -> Members:
        """Return the members that hold the samples, their statistics and the diagnostics. Collective."""
        numbers = np.array(list(self.rows))
        chains = self.inputs.get("chains", 1)
        if numbers[-1] >= len(numbers):  # Chains with gaps cannot be interleaved, so each follows the one before.
            numbers = numbers[np.argsort(numbers % chains, kind="stable")]
            chains = 1
        names = [name for name in COLUMNS[self.method] if name not in ("converged", "_dual_averaging")]
        stats = {name: np.array([self.rows[number].stats[name] for number in numbers]) for name in names}
        minima = deal_by_weight(self.weights, self.inputs["seed"], numbers)
        held = np.arange(len(numbers))
        if self.method == "rpickle":
            del stats["log_weight"]
        if self.method == "metropolis":
            stats["log_weight"] -= np.log(self.weights[minima])
            held = independence_chain(stats["log_weight"], numbers, self.inputs["seed"])
            stats["accepted"] = held == np.arange(len(held))
        if self.method == "nuts":
            stats |= {"diverging": stats["diverging"] > 0, "chain": numbers % self.inputs["chains"]}
        if len(self.weights) > 1:
            stats["minimum"] = minima[held]

        rows = self._joined_rows(numbers[held], minima[held], executor)
        size = len(self.map["coefficients"])
        states = rows[:, size + len(COLUMNS[self.method]) :]
        members: Members = {f"stats_{name}": values for name, values in {"number": numbers, **stats}.items()}
        members |= {"coefficients": rows[:, :size], "states": states if states.size else None}
        return members | {"chains": chains, "diagnostics": self._diagnostics(minima, executor)}

    def _joined_rows(self, numbers: Array, minima: Array, executor: Executor) -> Array:
        """Return the rows of the samples with these ``numbers`` and ``minima``, on disk if they are large."""
        origins = self.map.get("minima_coefficients", self.map["coefficients"][None])
        size = origins.shape[1]
        rows = [self.rows[number] for number in numbers]
        batch = lru_cache(1)(lambda path: read_archive(path)["rows"])
        mass_matrix = lru_cache(1)(self._mass_matrix)
        table = SampleArray(executor, len(rows), executor.on_root(lambda: batch(rows[0].path).shape[1]))

        def fill() -> None:
            for index in sorted(range(len(rows)), key=lambda index: rows[index].path):
                row = batch(rows[index].path)[rows[index].place].copy()
                if self.method == "nuts":
                    row[:size] = origins[minima[index]] + mass_matrix(minima[index]).coloured(row[:size])
                table.set(index, row)

        executor.on_root(fill)
        return table.complete()

    def _mass_matrix(self, minimum: int) -> MassMatrix:
        """Return the mass matrix by which NUTS whitened its stored positions about a ``minimum``."""
        if self.inputs["metric"] == "identity":
            return MassMatrix()
        metric = read_archive(self.folder / f"{_of_minimum('nuts-metric', minimum)}.npz")
        if "lower" in metric:
            return DenseMassMatrix(np.asfortranarray(metric["lower"]))
        return LowRankMassMatrix(metric["values"], metric["vectors"])

    def _diagnostics(self, minima: Array, executor: Executor) -> Members:
        """Return the member ``warnings``, which says that the run is unfinished and its samples are unchecked.

        ``minima`` has each sample's minimum. If their shares are far from the minima's weights, that is warned of too.
        """
        warnings = [
            f"The run was interrupted, or last called for fewer samples. These are the {len(minima)} finished samples "
            f"in its checkpoint, and {len(self.failed)} others failed. Their fit and convergence have not been checked."
        ]
        shares = np.bincount(minima, minlength=len(self.weights)) / len(minima)
        if np.abs(shares - self.weights).max() > min(len(minima) ** -0.5, self.weights.min() / 2):
            warnings.append(
                f"The minima have the shares {shares.round(2)} of the finished samples, but {self.weights.round(2)} "
                "of the posterior. Weigh the samples by draws.stats['minimum'], or repeat the run in another folder."
            )
            warn(warnings[-1], executor.comm)
        return {"warnings": warnings}

    def _layout(self, priors: Members, model: ForwardModel) -> Members:
        """Return the names, times and points of the fields. Refuse a ``model`` among whose spaces they do not divide.

        The inputs have the points of all fields end to end, as offsets from the first point, and with 0 for NaN.
        """
        inputs = self.inputs
        # Format 2 has the names only in the settings, where each component of a vector has its index too.
        parts = priors["settings"].get("priors", ["parameter"]) if inputs["format"] == 2 else ["parameter"]
        names = inputs.get("unknowns") or list(dict.fromkeys(re.sub(r"\[[\d, ]+\]$", "", part) for part in parts))
        numbers = stored_numbers(names, [unknown.name for unknown in model.unknowns], self.folder)
        spaces = [model.unknowns.items[index].space for index in np.argsort(numbers)]
        stored_ends = {stop for _, stop, _ in priors.get("parameter_places", ())} or {len(priors["parameter_mean"])}
        ends = np.cumsum([space.size for space in spaces])
        spaces += [state.space for state in model.states]
        keys = numbered_keys("parameter", len(names)) + numbered_keys("state", len(model.states))
        fields = {key: space for key, space in zip(keys, spaces, strict=True) if not space.scalar}
        sizes = [space.size for space in fields.values()]
        kept = inputs.get("times that are kept", [None] * len(model.states))
        if not stored_ends.issuperset(ends) or sum(sizes) != len(inputs["mesh"]) or len(kept) != len(model.states):
            raise StorageError(
                f"{self.folder} holds other unknowns, experiments, meshes or function spaces than the model's, or "
                "holds them in another order: load it with the model that was inverted"
            )
        members = {}
        for (key, space), offsets in zip(fields.items(), np.split(inputs["mesh"], np.cumsum(sizes)), strict=False):
            members[f"{key}_points"] = points = offsets + inputs["mesh position"]
            for block, sub in zip(space.blocks, space.V.subspaces, strict=True):
                if not (offsets[block].any() or is_lagrange(sub.ufl_element()) or is_real(sub.ufl_element())):
                    points[block] = np.nan
        times = [inputs.get(f"times of experiment {k}", inputs.get("times")) for k in range(len(model.states))]
        layout = {"unknowns": names, "times": times, "kept": kept, "listed": ()}
        return members | {"layout": layout, "meshes": [], "mesh_ranks": model.comm.size}


def _of_minimum(name: str, minimum: int) -> str:
    """Return the name under which NUTS stored a table or a stage for its chains about a ``minimum``."""
    return f"{name}-{minimum}" if minimum else name
