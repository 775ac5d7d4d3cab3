"""Which values of a posterior belong to which unknown and to which state."""

from dataclasses import dataclass
from typing import Any

from rpickle_fd.forward.models.base import ForwardModel, StateLayout
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.forward.spaces.unknowns import Unknown


@dataclass(frozen=True, eq=False)
class PosteriorLayout:
    """The ``unknowns`` and ``states`` of a posterior. ``listed`` says of each whether the user gave a list."""

    unknowns: list[Unknown]
    states: list[StateLayout]
    listed: tuple[bool, bool] = (False, False)

    @classmethod
    def of(cls, model: ForwardModel) -> "PosteriorLayout":
        """Return the layout of ``model``."""
        return cls(model.unknowns.items, model.states, (model.unknowns.listed, model.lists_states))

    @property
    def state_names(self) -> list[str]:
        """The name of the state of each experiment."""
        return [f"state_{index}" for index in range(len(self.states))] if self.listed[1] else ["state"]

    @property
    def spaces(self) -> dict[str, Space]:
        """The space of each unknown and state, by its name."""
        of_states = {name: state.space for name, state in zip(self.state_names, self.states, strict=True)}
        return {unknown.name: unknown.space for unknown in self.unknowns} | of_states

    def as_given(self, which: int, items: list[Any]) -> Any:
        """Return ``items`` if the user gave a list, or the only one. ``which`` is 0 for unknowns, 1 for states."""
        return items if self.listed[which] else items[0]
