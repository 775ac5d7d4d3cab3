"""The way from checked inputs and estimated hyperparameters to a problem."""

from typing import Any

import numpy as np

from rpickle_fd.inference.cost import Cost, ProblemSizes, reduced_cost
from rpickle_fd.inference.hyperparameters import Hyperparameters
from rpickle_fd.inference.problem import Problem
from rpickle_fd.inference.reduced import ReducedProblem
from rpickle_fd.inference.settings import Settings
from rpickle_fd.observations.observation_set import SIGNIFICANCE
from rpickle_fd.runtime.files.records import decode, encode
from rpickle_fd.runtime.mpi.executor import mesh_executor
from .builder import ProblemBuilder
from .inputs import InversionInputs


class Formulation:
    """The reduced-space formulation, in which the state solves the PDE. Another formulation is a subclass.

    Attributes:
        name: the value of ``posterior.settings["state"]``.
        problem_class: the class of the problems that it poses.
        significance: the level at which replicated observations are taken to disagree.
        needs_model_error_effect: whether it needs that field of the :class:`Hyperparameters`.
    """

    name = "free"
    problem_class: type[Problem] = ReducedProblem
    significance = SIGNIFICANCE
    needs_model_error_effect = False

    def __init__(self, inputs: InversionInputs, state_prior: Any = None) -> None:
        """Raise :class:`InputError` for inputs that the formulation cannot take. This one takes all."""
        self.inputs = inputs
        self.builder = ProblemBuilder(inputs)

    @staticmethod
    def with_defaults(settings: Settings) -> Settings:
        """Fill in the settings that only this formulation has, and that it does not estimate."""
        return settings

    @staticmethod
    def cost(sizes: ProblemSizes, settings: Settings, flop_rate: float = np.inf) -> Cost:
        """Estimate the cost, on a core that makes ``flop_rate`` dense operations a second."""
        return reduced_cost(sizes, flop_rate)

    def fingerprint(self) -> dict[str, Any]:
        """Return what the problem depends on beyond the inputs' own fingerprint, named as a message would name it."""
        return {"sets of observations": self.inputs.data.group.astype(float)}  # Noise is fitted to each set.

    def problem(self, hyperparameters: Hyperparameters) -> Problem:
        """Build the problem. Its provenance has what the formulation itself has chosen and found. Collective."""
        inputs = self.inputs
        external = inputs.external_objects
        executor = mesh_executor(inputs.model.comm, inputs.ensemble)
        # The other ranks get the problem as a record, since its model cannot be pickled.
        record = executor.cooperatively(lambda: encode(self.builder.final_problem(hyperparameters), external))
        return decode(record, external.__getitem__)
