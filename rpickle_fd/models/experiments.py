"""Several models, each with its own form and data. They may share unknowns, and use each other's states."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..data.measurements import Measurements
from ..errors import InputError
from ..spaces.unknowns import Unknowns
from .base import AnyModel, Experiment
from .reading.reading import Description


class Experiments(AnyModel):
    """The unknowns are those of all the ``models``, in order of first appearance, and the states are end to end."""

    lists_states = True

    def __init__(self, models: Sequence[Experiment]) -> None:
        self.models = list(models)
        if len({(model.comm.size, model.state_space.mesh.geometric_dimension) for model in models}) > 1:
            raise InputError("the experiments' meshes must have the same communicator and number of coordinates")
        self._lay_out()
        self._read()

    def frozen(self, solver_parameters: Mapping[str, Any] | None = None, options_prefix: str | None = None) -> Self:
        model = super().frozen(solver_parameters, options_prefix)
        reading = model._reading
        if reading.snapshot.was_read_differently([each.as_made for each in self.models]):
            reading.notes.warn(
                "the experiments share a Function, a Constant or a condition that was changed between making them, "
                "and all of them read it as it is now. If they are meant to differ, give each one its own"
            )
        return model

    def located(self, data: Any, label: str = "state_data") -> Measurements:
        data = [None] * len(self.models) if data is None else data
        if not isinstance(data, list | tuple) or len(data) != len(self.models):
            raise InputError(f"{label} must be a list with the data of each of the {len(self.models)} experiments")
        reading = self._current()
        parts = []
        sets = 0
        for number, given in enumerate(data):
            found = reading.located(number, given, f"{label}[{number}]")
            names = np.array([f"{name} of experiment {number}" for name in found.names], dtype=object)
            parts.append(
                replace(found, names=names, origin=found.origin + sets, experiment=np.full(len(found), number))
            )
            sets += len(given) if isinstance(given, list | tuple) else 1
        return Measurements.stacked(parts)

    @property
    def _experiments(self) -> Sequence[Description]:
        return self.models

    def _lay_out(self) -> None:
        for model in self.models:
            model._follow_mesh()
        functions = list({id(u.function): u.function for model in self.models for u in model.unknowns}.values())
        listed = len(functions) != 1 or any(model.unknowns.listed and model.unknowns.size for model in self.models)
        self.unknowns = Unknowns(functions if listed else functions[0])
        self.states = []
        start = 0
        for model in self.models:
            self.states.append(replace(model.states[0], place=slice(start, start + model.state_size)))
            start += model.state_size
