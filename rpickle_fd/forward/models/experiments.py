"""Several models, each with its own form and data. They may share unknowns, and use each other's states."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

from rpickle_fd.forward.compiler.scope import ExperimentSpec
from rpickle_fd.forward.spaces.unknowns import Unknowns
from rpickle_fd.runtime.errors import InputError
from .base import ForwardModel, concatenate_layouts


class Experiments(ForwardModel):
    """Several ``models`` as one. The unknowns are theirs in order of first appearance, and the states end to end."""

    lists_states = True

    def __init__(self, models: Sequence[ForwardModel]) -> None:
        self.models = list(models)
        if len({(model.comm.size, model.states[0].space.mesh.geometric_dimension) for model in models}) > 1:
            raise InputError("the experiments' meshes must have the same communicator and number of coordinates")
        self._build_layout()
        self._compile()

    def frozen(self, solver_parameters: Mapping[str, Any] | None = None, options_prefix: str | None = None) -> Self:
        """Return a frozen copy, and refuse a shared object that the user changed between making the models."""
        model = super().frozen(solver_parameters, options_prefix)
        earlier = [each.first_snapshot for each in self.models]
        if not self._is_frozen and model._compiled.snapshot.was_read_differently(earlier):
            raise InputError(
                "the experiments share a Function, a Constant or a condition that was changed between making them. If "
                "they are meant to differ, give each one its own. If not, make them all again"
            )
        return model

    @property
    def _experiments(self) -> Sequence[ExperimentSpec]:
        return [each for model in self.models for each in model._experiments]

    def _build_layout(self) -> None:
        for model in self.models:
            model._follow_mesh()
        functions = list({id(u.function): u.function for model in self.models for u in model.unknowns}.values())
        listed = len(functions) != 1 or any(model.unknowns.listed and model.unknowns.size for model in self.models)
        self.unknowns = Unknowns(functions if listed else functions[0])
        self.states = concatenate_layouts([state for model in self.models for state in model.states])
