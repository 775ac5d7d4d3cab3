"""Everything that defines an inversion, checked before the long work starts."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
from firedrake import Ensemble
from pyadjoint import ReducedFunctional

from rpickle_fd.forward.models.base import ForwardModel
from rpickle_fd.forward.models.experiments import Experiments
from rpickle_fd.forward.models.simulation import Simulation
from rpickle_fd.inference.argument_digest import require_same_arguments
from rpickle_fd.inference.cost import ProblemSizes
from rpickle_fd.inference.reduced import ONLY_STEADY
from rpickle_fd.inference.settings import Settings
from rpickle_fd.observations.datasets import Integral, Observations
from rpickle_fd.observations.located import LocatedObservations
from rpickle_fd.observations.observation_set import ObservationSet
from rpickle_fd.priors.expansion import Expansion, expand, require_modes
from rpickle_fd.priors.fields import GaussianField
from rpickle_fd.priors.kernels import Matern
from rpickle_fd.runtime.errors import USE_SIMULATION, InputError
from rpickle_fd.runtime.memory import require_memory
from rpickle_fd.runtime.mpi.executor import Executor
from rpickle_fd.runtime.petsc_options import effective, tao_options
from .formulation import Formulation
from .prior_specs import PriorSpec

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Inputs:
    """A model with its located data, its settings and the user's priors. Making one checks them all."""

    model: ForwardModel
    parameter_data: LocatedObservations
    state_data: LocatedObservations
    settings: Settings
    prior_specs: list[PriorSpec]
    kind: Formulation
    seed: int = 0
    ensemble: Ensemble | None = None
    solver_parameters: Mapping[str, Any] | None = None
    options_prefix: str | None = None

    def __post_init__(self) -> None:
        model, settings = self.model, self.settings
        for index, spec in enumerate(self.prior_specs):
            if spec.field is None:
                _require_enough(spec, bool((self.parameter_data.block == index).any()))
        if settings.residual_variance and model.steady is None:
            raise InputError(ONLY_STEADY)
        if settings.parameter_modes is not None and not model.unknowns.one_field:
            raise InputError("parameter_modes is for one scalar field: several unknowns keep their whole priors")
        field = self.prior_specs[0].field
        self.require_modes("parameter_modes", field.rank if field else model.unknowns.size, self.data.parameter, "")
        self.kind.check(self)

    @cached_property
    def data(self) -> ObservationSet:
        parts = self.model.unknowns.parts
        return ObservationSet.merged(self.parameter_data, self.state_data, self.kind.repeats_are_noise, parts)

    @cached_property
    def solver_options(self) -> dict[str, float | str]:
        """All that decide whether a sample converges: TAO's, and those of each model's forward solver."""
        options = tao_options(self.solver_parameters, self.options_prefix)
        for number, given in enumerate(self.model.solver_parameters):
            options |= {f"{number} {key}": value for key, value in given.items()}
        return effective(options)

    def all_modes(self, field: GaussianField, together: bool = True) -> Expansion:
        """As many of the parameter's modes as are usually found, or more if the settings ask for more."""
        wanted = self.settings.parameter_modes
        usual = self.expand(field, None, together)
        if wanted is None:
            return usual
        found = len(usual) if wanted >= 1 else usual.share
        return self.expand(field, wanted, together) if wanted > found else usual

    def expand(self, field: GaussianField, modes: int | float | None, together: bool = True) -> Expansion:
        """``together`` is whether all the members of the ensemble take part."""
        return expand(
            field,
            modes,
            weighting=self.settings.weighting,
            ensemble=self.ensemble if together else None,
            solver_parameters=self.solver_parameters,
            options_prefix=self.options_prefix,
        )

    def require_modes(self, name: str, rank: int, data: LocatedObservations, detail: str) -> None:
        exact = int(np.sum(data.exact))
        reason = f" (the size of the space or ensemble{detail}, less {exact} exact data)"
        require_modes(name, getattr(self.settings, name), max(rank - exact, 1), reason)


def with_named_data(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make ``function(model, parameter_data, state_data)`` refuse one unnamed set of data that could be either."""

    @wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Result:
        if len(arguments) == 2 and "state_data" not in keywords and not isinstance(arguments[1], dict | None):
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
    """Only a field takes measurements, and those have no times and are not derived."""
    if isinstance(model, ForwardModel) and all(unknown.space.scalar for unknown in model.unknowns):
        return True
    if isinstance(data, list | tuple):
        return any(_can_only_be_of_the_state(None, each) for each in data)
    is_derived = isinstance(data, Observations) and (data.times is not None or data.expression is not None)
    return is_derived or isinstance(data, Integral)


def checked_model(
    model: ForwardModel | Sequence[ForwardModel], ensemble: Ensemble | None, arguments: Mapping[str, object]
) -> ForwardModel:
    """The model of a call, once the ranks are known to agree on the call's other ``arguments``. Collective.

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


def estimated_bytes(inputs: Inputs, samples: int) -> float:
    """The peak memory of one rank. Collective."""
    model = inputs.model
    measurements = len(inputs.parameter_data) + len(inputs.state_data)
    held = model.other_bytes(), model.budget
    sizes = ProblemSizes(model.unknowns.size, model.state_size, measurements, model.footprints(), samples, *held)
    return inputs.kind.rank_bytes(sizes, inputs.settings)


def require_room(inputs: Inputs, samples: int, memory_limit: float | None) -> None:
    """Give the model its share of the memory, and refuse an inversion that does not fit even so. Collective."""
    comm = Executor(inputs.model.comm, inputs.ensemble).comm
    inputs.model.fit_into(memory_limit, comm)
    require_memory(
        estimated_bytes(inputs, samples),
        comm,
        "this inversion",
        "use fewer ranks or a coarser mesh, split the mesh over more ranks, or give options for an iterative solver",
        limit=memory_limit,
        keyword="memory_limit",
    )


def _require_enough(spec: PriorSpec, measured: bool) -> None:
    missing = [name for name in ("mean", "variance") if getattr(spec, name) is None]
    if missing and not measured:
        alone = spec.part.name == "parameter"
        data = "parameter data" if alone else f"data of {spec.subject}"
        example = "invert(..., mean=0.0, variance=1.0)" if alone else "prior={y: Normal(mean, std)}"
        raise InputError(
            f"with no {data}, give the prior's {' and '.join(missing)}, as in {example}. "
            "The rest is chosen from the other data"
        )
    if spec.length is not None:
        point = spec.part.space.points[:1]
        Matern(0.5, 1.0, spec.length)(point, point)  # It refuses lengths that do not suit the mesh.
