"""The stages of a run as flat records of arrays and plain values, which is what an archive holds."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..data.groups import AllData
from ..posterior.field import Nodal
from ..priors.expansion import Expansion
from ..priors.sparse import SparseRoot
from ..priors.stacked import StackedRoot
from ..problem.choice import Choice, ChosenPrior, HeldOut, Learned
from ..problem.free import FreeState
from ..problem.posing import Posed
from ..problem.scaling import Scaling

FIELDS = ("parameter", "state")
FREE_STATE = ("scatter", "rows", "noise", "start", "mean", "units")


def expansions_record(expansions: tuple[Any, Any], unresolved: tuple[Any, Any]) -> dict[str, Any]:
    record: dict[str, Any] = {}
    for name, expansion, variance in zip(FIELDS, expansions, unresolved, strict=True):
        record |= _root_record(name, expansion) | {f"{name}_unresolved_variance": variance}
    return record


def expansions_from(record: Mapping[str, Any]) -> tuple[tuple[Any, Any], tuple[Any, Any]]:
    state = _root_from(record, "state") if "state_modes" in record else Nodal()
    return (_root_from(record, "parameter"), state), (
        record["parameter_unresolved_variance"],
        record["state_unresolved_variance"],
    )


def _root_record(name: str, root: Any) -> dict[str, Any]:
    if isinstance(root, StackedRoot):
        record = {f"{name}_places": [[place.start, place.stop, place.step] for place in root.places]}
        for index, part in enumerate(root.roots):
            record |= _root_record(f"{name}_part{index}", part)
        return record
    if isinstance(root, Expansion | SparseRoot):
        return {f"{name}_{part.name}": getattr(root, part.name) for part in fields(root)}
    return {}


def _root_from(record: Mapping[str, Any], name: str) -> Any:
    if places := record.get(f"{name}_places"):
        roots = [_root_from(record, f"{name}_part{index}") for index in range(len(places))]
        return StackedRoot(roots, [slice(*place) for place in places])
    kind: Any = SparseRoot if f"{name}_neighbours" in record else Expansion
    return kind(*(record[f"{name}_{part.name}"] for part in fields(kind)))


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
    if "priors" not in record:
        return _choice_of_format_1(record, data)
    return Choice(
        priors=[None if prior is None else ChosenPrior(**prior) for prior in record["priors"]],
        fields=(record["parameter"], record["state"]),
        held_out=HeldOut(**record["held_out"]),
        learned=Learned(**record["learned"]),
        **{name: record[name] for name in ("residual_variance", "scatter", "units", "notes")},
    )


def _choice_of_format_1(record: Mapping[str, Any], data: AllData) -> Choice:
    """It had one scatter for the parameter and one for each sub-space of the state."""
    return Choice(
        priors=[ChosenPrior(**record["prior"]) if record["prior"] else None],
        scatter=[record["scatter"][0 if group.kind == "parameter" else 1 + group.block] for group in data.groups],
        held_out=_held_out_of_format_1(record, data),
        **{name: record[name] for name in ("residual_variance", "units", "notes")},
    )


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
