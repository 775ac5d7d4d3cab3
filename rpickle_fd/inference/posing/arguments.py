"""The first checks of the arguments of a call, before any of them is read."""

from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from firedrake import Ensemble
from pyadjoint import ReducedFunctional

from rpickle_fd.forward.models.base import ForwardModel
from rpickle_fd.forward.models.experiments import Experiments
from rpickle_fd.forward.models.simulation import Simulation
from rpickle_fd.inference.argument_digest import require_same_arguments
from rpickle_fd.observations.datasets import Integral, Observations
from rpickle_fd.runtime.errors import USE_SIMULATION, InputError
from rpickle_fd.runtime.mpi.executor import Executor

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def with_named_data(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make ``function(model, parameter_data, state_data)`` refuse one unnamed set of data that could be either."""

    @wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Result:
        if len(arguments) == 2 and "state_data" not in keywords and not isinstance(arguments[1], Mapping | None):
            model, data = arguments
            if not _can_only_be_of_the_state(model, data):
                raise InputError(
                    "one set of data may measure the parameter or the state: say which, with parameter_data= or "
                    "state_data="
                )
            arguments = model, None, data
        return function(*arguments, **keywords)

    return checked


def _can_only_be_of_the_state(model: Any, data: Any) -> bool:
    """Return whether ``data`` cannot measure an unknown: those measure a field, have no times and are not derived."""
    if isinstance(model, ForwardModel) and all(unknown.space.scalar for unknown in model.unknowns):
        return True
    if isinstance(data, list | tuple):
        return any(_can_only_be_of_the_state(None, each) for each in data)
    is_derived = isinstance(data, Observations) and (data.times is not None or data.expression is not None)
    return is_derived or isinstance(data, Integral)


def checked_model(
    model: ForwardModel | Sequence[ForwardModel], ensemble: Ensemble | None, arguments: Mapping[str, object]
) -> ForwardModel:
    """Return the model of a call, once the ranks are known to agree on the call's other ``arguments``. Collective.

    A list of models is a set of experiments, and a ``ReducedFunctional`` stands for its Simulation.
    """
    listed = isinstance(model, list | tuple)
    models: list[Any] = list(model) if isinstance(model, list | tuple) and model else [model]
    models = [Simulation(each) if isinstance(each, ReducedFunctional) else each for each in models]
    for each in models:
        if not isinstance(each, ForwardModel):
            raise InputError(
                "the first argument must be a Model(F, parameter, state, bcs), an Evolution, a Simulation or a list of "
                f"them, not {type(each).__name__}. {USE_SIMULATION}"
            )
    require_same_arguments(Executor(models[0].comm, ensemble), {**arguments, "kind of model": listed}, models)
    return Experiments(models) if listed else models[0]
