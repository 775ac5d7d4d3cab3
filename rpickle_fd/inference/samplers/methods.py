"""The built-in sampling methods by name."""

from collections.abc import Mapping
from typing import Any

from rpickle_fd.inference.sampler import Sampler
from rpickle_fd.runtime.errors import InputError, require_choice, require_count, suggestion
from .corrected.sampler import Corrected
from .laplace import LaplaceMethod
from .method import SamplingMethod, UserSamplerMethod
from .metropolis import Metropolis
from .nuts import Nuts
from .rpickle import RPickle

METHODS: dict[str, type[SamplingMethod]] = {
    each.name: each for each in (Corrected, RPickle, Metropolis, Nuts, LaplaceMethod)
}


def checked_method(method: str | Sampler, options: Mapping[str, Any] | None, samples: int, seed: int) -> SamplingMethod:
    """Return the ``method`` of a call with its ``options``. Bad arguments are refused here, before any long work."""
    require_count("samples", samples)
    require_count("seed", seed, 0)
    if not isinstance(options, Mapping | None):
        raise InputError(f"method_options must be a dict of options by name, not {options!r}")
    if isinstance(method, type) and issubclass(method, Sampler):
        raise InputError(f"method must be an instance of the sampler: write method={method.__name__}()")
    if isinstance(method, Sampler):
        if options:
            raise InputError("method_options are for the built-in methods: give a Sampler its options when you make it")
        result: SamplingMethod = UserSamplerMethod(method)
    else:
        require_choice("method", method, METHODS)
        known = METHODS[method]().options
        for name in options or {}:
            if name not in known:
                hint = f": {suggestion(name, known)}" if known else ""
                raise InputError(f"method '{method}' has no option '{name}'{hint}")
        result = METHODS[method](**(options or {}))
    result.check(samples)
    return result
