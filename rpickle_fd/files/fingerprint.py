"""Numbers that tell whether a run in a folder was started from the same inputs, on any number of ranks."""

import json
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np

from ..options import inserted_options
from ..problem.arguments import Inputs
from ..problem.beliefs import prior_signature
from .archive import plain


def fingerprint(inputs: Inputs, method: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Named as a message would name them. The PDE is known by its residual at fixed, irregular fields. Collective."""
    model, settings = inputs.model, inputs.settings
    spaces = [each.space for each in (*model.unknowns, *model.states) if not each.space.scalar]
    rng = np.random.Generator(np.random.PCG64(0))  # Its uniform stream is the same in every version of NumPy.
    y, u = (0.5 + rng.random(size) for size in (model.unknowns.size, model.state_size))
    origin = np.nan_to_num(spaces[0].points[0])
    record: dict[str, Any] = {
        "mesh": np.nan_to_num(np.vstack([space.points for space in spaces]) - origin),
        "mesh position": origin,
        **model.signature(y, u),
    }
    for name, data, probe in (("parameter", inputs.parameter_data, y), ("state", inputs.state_data, u)):
        order = np.lexsort([data.noise, data.values, *data.points.T])
        record[f"{name} data"], record[f"noise of the {name} data"] = data.values[order], data.noise[order]
        record[f"positions of the {name} data"] = (data.operator @ probe)[order]
        if derived := data.derived():
            record["measured expressions"] = np.sum([rows @ term.values(y, u) for term, rows in derived], 0)[order]
    names = ["prior"] + [f"prior of unknown {index}:" for index in range(1, len(inputs.beliefs))]
    for name, belief in zip(names, inputs.beliefs, strict=True):
        if belief.field is not None:
            record |= prior_signature(name, belief.field)
        if belief.mean is not None:
            record[f"{name} mean"] = belief.part.space.values_of(belief.mean, "the prior mean")
        if belief.variance != settings.variance and belief.field is None:
            record[f"{name} variance"] = belief.variance
    with inserted_options(inputs.solver_parameters, inputs.options_prefix) as prefix:
        tolerance = fd.PETSc.Options(prefix or None).getReal("tao_gatol", 0.0)
    choices = {**settings.described(), "seed": inputs.seed, "method": method, **options, "tao_gatol": tolerance}
    record |= inputs.kind.signature(inputs)
    return record | json.loads(json.dumps(choices, default=plain))


def differences(stored: Mapping[str, Any], current: Mapping[str, Any]) -> list[str]:
    """What changed, beyond the rounding that another split of the mesh brings."""
    found = []
    for name in {**stored, **current}:
        old, new = stored.get(name), current.get(name)
        if isinstance(old, np.ndarray) and isinstance(new, np.ndarray):
            scale = np.abs(old[np.isfinite(old)]).max(initial=0.0)
            if old.shape != new.shape or not np.allclose(new, old, rtol=1e-10, atol=1e-12 * scale, equal_nan=True):
                found.append(f"the {name}")
        elif isinstance(old, np.ndarray) or isinstance(new, np.ndarray):
            found.append(f"the {name}")
        elif old != new:
            found.append(f"{name} (was {old!r}, now {new!r})")
    return found
