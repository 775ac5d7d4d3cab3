"""The stages of a run as flat records of arrays and plain values, which is what an archive holds."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from rpickle_fd.inference.optimization.estimate import MapEstimate, Minima, MultiStartReport
from rpickle_fd.inference.posing.formulation import Posed
from rpickle_fd.inference.setup import DegreesOfFreedomForSignal, Hyperparameters, LeaveOneOut, MaternHyperparameters
from rpickle_fd.inference.terms import IdentityMap, StateMap
from rpickle_fd.observations.fitted_noise import FittedNoise
from rpickle_fd.observations.observation_set import ObservationSet
from rpickle_fd.priors.expansion import Expansion
from rpickle_fd.priors.factors import PriorMap
from rpickle_fd.priors.stacked import StackedPrior
from rpickle_fd.priors.vecchia import VecchiaFactor
from rpickle_fd.runtime.arrays import Array

FIELDS = ("parameter", "state")


def expansions_record(expansions: tuple[PriorMap, StateMap], unresolved: tuple[Array, Array]) -> dict[str, Any]:
    parameter, state = expansions
    return _root_record("parameter", parameter) | _root_record("state", state) | _unresolved_record(unresolved)


def expansions_from(record: Mapping[str, Any]) -> tuple[PriorMap, StateMap]:
    """A field that was stored without a root is its own coefficients."""
    state = _root_from(record, "state") if "state_mean" in record else IdentityMap()
    return _root_from(record, "parameter"), state


def _unresolved_record(variances: tuple[Array, Array]) -> dict[str, Array]:
    return {f"{name}_unresolved_variance": variance for name, variance in zip(FIELDS, variances, strict=True)}


def unresolved_from(record: Mapping[str, Any]) -> tuple[Array, Array]:
    return record["parameter_unresolved_variance"], record["state_unresolved_variance"]


def _root_record(name: str, root: StateMap) -> dict[str, Any]:
    if isinstance(root, StackedPrior):
        record = {f"{name}_places": [[place.start, place.stop, place.step] for place in root.places]}
        for index, part in enumerate(root.roots):
            record |= _root_record(f"{name}_part{index}", part)
        return record
    if isinstance(root, Expansion | VecchiaFactor):
        return {f"{name}_{part.name}": getattr(root, part.name) for part in fields(root)}
    return {}


def _root_from(record: Mapping[str, Any], name: str) -> PriorMap:
    places = record.get(f"{name}_places")
    if places:
        roots = [_root_from(record, f"{name}_part{index}") for index in range(len(places))]
        return StackedPrior(roots, [slice(*place) for place in places])
    kind: type[VecchiaFactor | Expansion] = VecchiaFactor if f"{name}_neighbours" in record else Expansion
    return kind(*(record[key] for part in fields(kind) if (key := f"{name}_{part.name}") in record))


def posed_record(posed: Posed) -> dict[str, Any]:
    record = _root_record("parameter", posed.parameter) | _unresolved_record(posed.unresolved_variances)
    return {**record, **posed.state, "settings": posed.settings}


def posed_from(record: Mapping[str, Any]) -> Posed:
    return Posed(_root_from(record, "parameter"), unresolved_from(record), record, record["settings"])


def estimate_record(estimate: MapEstimate) -> dict[str, Any]:
    record = {name: getattr(estimate, name) for name in ("coefficients", "loss", "iterations", "state")}
    return record | search_record(estimate)


def estimate_from(record: Mapping[str, Any]) -> MapEstimate:
    return MapEstimate(
        record["coefficients"], record["loss"], record["iterations"], record.get("state"), *search_from(record)
    )


def search_record(estimate: MapEstimate) -> dict[str, Any]:
    minima = {} if estimate.minima is None else vars(estimate.minima)
    search = None if estimate.search is None else asdict(estimate.search)
    return {f"minima_{name}": values for name, values in minima.items()} | {"search": search}


def search_from(record: Mapping[str, Any]) -> tuple[Minima | None, MultiStartReport | None]:
    """Formats 1 and 2 had one minimum."""
    has_minima = "minima_weights" in record
    minima = Minima(*(record[f"minima_{part.name}"] for part in fields(Minima))) if has_minima else None
    return minima, MultiStartReport(**record["search"]) if record.get("search") else None


def choice_record(choice: Hyperparameters) -> dict[str, Any]:
    record = asdict(choice)
    return dict(zip(FIELDS, record.pop("fields"), strict=True)) | record


def choice_from(record: Mapping[str, Any], data: ObservationSet) -> Hyperparameters:
    if "priors" not in record:
        return _choice_of_format_1(record, data)
    return Hyperparameters(
        priors=[None if prior is None else MaternHyperparameters(**prior) for prior in record["priors"]],
        fields=(record["parameter"], record["state"]),
        held_out=LeaveOneOut(**record["held_out"]),
        learned=DegreesOfFreedomForSignal(**record["learned"]),
        errors=FittedNoise.from_record(record["errors"]) if "errors" in record else FittedNoise(record["scatter"]),
        **{name: record[name] for name in ("residual_variance", "units", "notes")},
    )


def _choice_of_format_1(record: Mapping[str, Any], data: ObservationSet) -> Hyperparameters:
    """It had one scatter for the parameter and one for each sub-space of the state."""
    scatter = [record["scatter"][0 if group.kind == "parameter" else 1 + group.block] for group in data.groups]
    return Hyperparameters(
        priors=[MaternHyperparameters(**record["prior"]) if record["prior"] else None],
        errors=FittedNoise(scatter),
        held_out=_held_out_of_format_1(record, data),
        **{name: record[name] for name in ("residual_variance", "units", "notes")},
    )


def _held_out_of_format_1(record: Mapping[str, Any], data: ObservationSet) -> LeaveOneOut:
    """It had the names, errors and errors in standard deviations of each field."""
    result = LeaveOneOut([], [], [], [])
    for kind, (names, errors, scores) in record["held_out"].items():
        result.names.extend(names)
        result.errors.extend(errors)
        result.deviations.extend(
            error / score if score else np.inf for error, score in zip(errors, scores, strict=True)
        )
        result.groups.extend([group.kind for group in data.groups].index(kind) for _ in names)
    return result
