"""The samplers by name."""

from collections.abc import Mapping
from typing import Any

from rpickle_fd.inference.driver import Draws, Driver, Method
from rpickle_fd.runtime.errors import InputError, require_choice, require_count, suggestion
from .corrected.sampler import CORRECTED
from .laplace import LAPLACE
from .metropolis import METROPOLIS
from .nuts import NUTS
from .rpickle import RPICKLE

METHODS: dict[str, Method] = {
    "corrected": CORRECTED,
    "rpickle": RPICKLE,
    "metropolis": METROPOLIS,
    "nuts": NUTS,
    "laplace": LAPLACE,
}


def checked_options(method: str, samples: int, seed: int, given: Mapping[str, Any] | None) -> dict[str, Any]:
    """The options of ``method`` with their defaults filled in. Bad ones are refused here, before any long work."""
    require_choice("method", method, METHODS)
    require_count("samples", samples)
    require_count("seed", seed, 0)
    if not isinstance(given, Mapping | None):
        raise InputError(f"method_options must be a dict of options by name, not {given!r}")
    options = METHODS[method].defaults
    for name in given or {}:
        if name not in options:
            hint = f": {suggestion(name, options)}" if options else ""
            raise InputError(f"method '{method}' has no option '{name}'{hint}")
    options.update(given or {})
    METHODS[method].check(samples, **options)
    return options


def draw(driver: Driver, method: str, options: Mapping[str, Any]) -> Draws:
    """Run the sampler ``method``, with ``options`` from :func:`checked_options`."""
    with driver.executor.progress(None, "sampling"):
        return METHODS[method].draw(driver, **options)
