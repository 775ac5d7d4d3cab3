"""The public ``fit_prior``, ``condition`` and ``expand``, which first check that all ranks have the same arguments.

An inversion calls the unchecked functions, since its ranks may each work on something else.
"""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from rpickle_fd.inference.argument_digest import require_same_arguments
from rpickle_fd.priors import expansion, prior
from rpickle_fd.runtime.mpi.executor import Executor
from . import fit_prior as fit

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _with_rank_check(step: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make ``step`` refuse arguments that differ between the ranks.

    It must take a ``space``, or a ``field`` on one, and may take an ``ensemble``.
    """
    signature = inspect.signature(step)

    @wraps(step)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        call = signature.bind(*args, **kwargs)
        call.apply_defaults()
        given = dict(call.arguments)
        space = given["space"] if "space" in given else given["field"].space
        require_same_arguments(Executor(space.comm, given.pop("ensemble", None)), given)
        return step(*args, **kwargs)

    return checked


fit_prior = _with_rank_check(fit.fit_prior)
condition = _with_rank_check(prior.condition)
expand = _with_rank_check(expansion.expand)
