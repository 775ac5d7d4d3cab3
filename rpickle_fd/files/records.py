"""The stages of a run as flat records of arrays and plain values, which is what an archive holds."""

from collections.abc import Mapping
from typing import Any

import scipy.sparse as sp

from ..priors.expansion import Expansion
from ..problem.scaling import Scaling
from ..tuning.posing import Posed

FIELDS = ("parameter", "state")
EXPANSION = ("mean", "modes", "weights", "tail_variance")


def expansions_record(expansions: tuple[Expansion, Expansion], unresolved: tuple[Any, Any]) -> dict[str, Any]:
    record: dict[str, Any] = {}
    for name, expansion, variance in zip(FIELDS, expansions, unresolved, strict=True):
        record |= {f"{name}_{part}": getattr(expansion, part) for part in EXPANSION}
        record[f"{name}_unresolved_variance"] = variance
    return record


def expansions_from(record: Mapping[str, Any]) -> tuple[tuple[Expansion, Expansion], tuple[Any, Any]]:
    y, u = (Expansion(*(record[f"{name}_{part}"] for part in EXPANSION)) for name in FIELDS)
    return (y, u), (record["parameter_unresolved_variance"], record["state_unresolved_variance"])


def posed_record(posed: Posed) -> dict[str, Any]:
    record = expansions_record((posed.parameter, posed.state), posed.unresolved_variances)
    record |= {"settings": posed.record, "truncation_variance": posed.truncation_variance}
    if posed.scaling is not None:
        record["scaling_offset"] = posed.scaling.offset
        record |= {
            f"scaling_slope_{part}": getattr(posed.scaling.slope, part) for part in ("data", "indices", "indptr")
        }
    return record


def posed_from(record: Mapping[str, Any]) -> Posed:
    (y, u), unresolved = expansions_from(record)
    scaling = None
    if "scaling_offset" in record:
        offset = record["scaling_offset"]
        parts = tuple(record[f"scaling_slope_{part}"] for part in ("data", "indices", "indptr"))
        scaling = Scaling(offset, sp.csr_matrix(parts, shape=(len(offset), len(y.mean))))
    settings = record["settings"]
    return Posed(y, u, settings["residual_variance"], scaling, record["truncation_variance"], unresolved, settings)
