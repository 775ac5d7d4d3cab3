"""The samplers by name."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from ..errors import InputError, require_choice, require_count, suggestion
from . import nuts
from .draws import Draws, Job
from .laplace import HESSIANS, laplace
from .metropolis import WEIGHTS, metropolis
from .rpickle import rpickle

METHODS: dict[str, Callable[..., Draws]] = {
    "rpickle": rpickle,
    "metropolis": metropolis,
    "nuts": nuts.nuts,
    "laplace": laplace,
}


def checked_options(method: str, samples: int, seed: int, given: Mapping[str, Any] | None) -> dict[str, Any]:
    """The options of ``method`` with their defaults filled in. Bad ones are refused here, before any long work."""
    require_choice("method", method, METHODS)
    require_count("samples", samples)
    require_count("seed", seed, 0)
    _, *parameters = inspect.signature(METHODS[method]).parameters.values()
    options = {parameter.name: parameter.default for parameter in parameters}
    for name in given or {}:
        if name not in options:
            raise InputError(
                f"method '{method}' has no option '{name}'" + (f": {suggestion(name, options)}" * bool(options))
            )
    options.update(given or {})
    if method == "nuts":
        nuts.check_options(samples, **options)
    elif method == "metropolis":
        require_choice("weight", options["weight"], WEIGHTS)
    elif method == "laplace":
        require_choice("hessian", options["hessian"], HESSIANS)
    return options


def draw(job: Job, method: str, options: Mapping[str, Any] | None) -> Draws:
    options = checked_options(method, job.samples, job.seed, options)
    with job.team.progress(None, "sampling"):
        return METHODS[method](job, **options)
