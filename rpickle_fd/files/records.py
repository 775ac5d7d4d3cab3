"""The stages of a run as flat records of arrays and plain values, which is what an archive holds."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..posterior.field import Nodal
from ..priors.expansion import Expansion
from ..priors.sparse import SparseRoot
from ..problem.choice import Choice, ChosenPrior, HeldOut
from ..problem.data import AllData
from ..problem.free import FreeState
from ..problem.posing import Posed
from ..problem.scaling import Scaling

FIELDS = ("parameter", "state")
FREE_STATE = ("scatter", "rows", "noise", "start", "mean", "units")


def expansions_record(expansions: tuple[Any, Any], unresolved: tuple[Any, Any]) -> dict[str, Any]:
    record: dict[str, Any] = {}
    for name, expansion, variance in zip(FIELDS, expansions, unresolved, strict=True):
        if isinstance(expansion, Expansion | SparseRoot):
            record |= {f"{name}_{part.name}": getattr(expansion, part.name) for part in fields(expansion)}
        record[f"{name}_unresolved_variance"] = variance
    return record


def expansions_from(record: Mapping[str, Any]) -> tuple[tuple[Any, Any], tuple[Any, Any]]:
    def read(kind: Any, name: str) -> Any:
        return kind(*(record[f"{name}_{part.name}"] for part in fields(kind)))

    parameter = read(SparseRoot if "parameter_neighbours" in record else Expansion, "parameter")
    state = read(Expansion, "state") if "state_modes" in record else Nodal()
    return (parameter, state), (record["parameter_unresolved_variance"], record["state_unresolved_variance"])


def posed_record(posed: Posed) -> dict[str, Any]:
    record = expansions_record((posed.parameter, posed.state), posed.unresolved_variances)
    record |= {"settings": posed.record, "truncation_variance": posed.truncation_variance}
    if isinstance(posed.state, FreeState):
        record |= {f"free_{part}": getattr(posed.state, part) for part in FREE_STATE}
    if posed.scaling is not None:
        record["scaling_offset"] = posed.scaling.offset
        record |= {
            f"scaling_slope_{part}": getattr(posed.scaling.slope, part) for part in ("data", "indices", "indptr")
        }
    return record


def posed_from(record: Mapping[str, Any], data: AllData) -> Posed:
    (y, u), unresolved = expansions_from(record)
    if isinstance(u, Nodal):
        u = FreeState(data, *(record[f"free_{part}"] for part in FREE_STATE))
    scaling = None
    if "scaling_offset" in record:
        offset = record["scaling_offset"]
        parts = tuple(record[f"scaling_slope_{part}"] for part in ("data", "indices", "indptr"))
        scaling = Scaling(offset, sp.csr_matrix(parts, shape=(len(offset), len(y.mean))))
    return Posed(y, u, unresolved, record["settings"], scaling, record["truncation_variance"])


def choice_record(choice: Choice) -> dict[str, Any]:
    record = asdict(choice)
    return dict(zip(FIELDS, record.pop("fields"), strict=True)) | record


def choice_from(record: Mapping[str, Any], data: AllData) -> Choice:
    prior = ChosenPrior(**record["prior"]) if record["prior"] else None
    if "parameter" in record:
        scatter, near, held_out = (
            record["scatter"],
            (record["parameter"], record["state"]),
            HeldOut(**record["held_out"]),
        )
    else:
        # Format 1 had one scatter for the parameter and one for each sub-space of the state.
        scatter = [record["scatter"][0 if group.kind == "parameter" else 1 + group.block] for group in data.groups]
        near, held_out = None, _held_out_of_format_1(record, data)
    return Choice(prior, record["residual_variance"], scatter, record["units"], near, held_out, record["notes"])


def _held_out_of_format_1(record: Mapping[str, Any], data: AllData) -> HeldOut:
    """It had the names, errors and errors in standard deviations of each field."""
    result = HeldOut([], [], [], [])
    for kind, (names, errors, scores) in record["held_out"].items():
        result.names.extend(names)
        result.errors.extend(errors)
        result.deviations.extend(
            error / score if score else np.inf for error, score in zip(errors, scores, strict=True)
        )
        result.groups.extend([group.kind for group in data.groups].index(kind) for _ in names)
    return result
