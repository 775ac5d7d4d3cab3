"""How a problem with a free state is posed and stored."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from rpickle_fd.forward.models.base import ForwardModel
from rpickle_fd.inference.cost import ProblemSizes
from rpickle_fd.inference.problem import Problem
from rpickle_fd.inference.reduced import FreeState, FreeTerms
from rpickle_fd.inference.settings import Settings
from rpickle_fd.inference.setup import Hyperparameters
from rpickle_fd.inference.time_estimate import Seconds, free_seconds
from rpickle_fd.observations.fitted_noise import FittedNoise
from rpickle_fd.priors.expansion import Expansion
from rpickle_fd.priors.fields import GaussianField
from rpickle_fd.priors.prior import Prior
from rpickle_fd.runtime.findings import Finding
from rpickle_fd.runtime.mpi.executor import Executor, mesh_executor
from .arguments import Inputs
from .builder import ProblemBuilder
from .formulation import Formulation, Posed
from .memory import free_bytes

#: The members of a :class:`FreeState` that are stored. Its data hold Firedrake's objects, and every rank has its own.
STORED = ("rows", "noise", "start", "mean", "units")


class ReducedFormulation(Formulation):
    name = "free"
    default_method = FreeTerms.default_method
    unused_settings = ("parameter_modes", "state_modes", "ensemble_size", "starts")
    repeats_are_noise = False

    def __init__(self, model: ForwardModel, prior: Prior | None) -> None:
        """It has no prior."""

    def check(self, inputs: Inputs) -> None:
        """It takes every model and all data."""

    @staticmethod
    def rank_bytes(sizes: ProblemSizes, settings: Settings) -> float:
        return free_bytes(sizes)

    @staticmethod
    def seconds(sizes: ProblemSizes, settings: Settings, flop_rate: float) -> Seconds:
        return free_seconds(sizes, flop_rate)

    def signature(self, inputs: Inputs) -> dict[str, Any]:
        """Scatter is fitted to each set of observations, so the sets count."""
        return {"state": self.name, "sets of observations": inputs.data.group.astype(float)}

    def pose(
        self, inputs: Inputs, priors: list[GaussianField], choice: Hyperparameters, builder: ProblemBuilder
    ) -> Posed:
        def build() -> Posed:
            root, state = builder.parts(priors, choice, final=True)
            counted = inputs.settings.parameter_modes is not None and inputs.settings.truncation_error
            tail = root.tail_variance if counted and isinstance(root, Expansion) else np.zeros(len(root.mean))
            stored = {f"free_{name}": getattr(state, name) for name in STORED}
            stored["free_errors"] = asdict(state.errors)
            settings = {
                "state_modes": 0,
                "state_variance_share": 1.0,
                "ensemble_size": 0,
                "failed_forward_solves": 0,
                "residual_variance": choice.residual_variance,
            }
            return Posed(root, (tail, np.zeros(len(state.mean))), stored, settings)

        return mesh_executor(inputs.model.comm, inputs.ensemble).cooperatively(build)

    def problem(self, inputs: Inputs, posed: Posed) -> Problem:
        stored = posed.state
        if "free_errors" in stored:
            errors = FittedNoise.from_record(stored["free_errors"])
        else:  # Format 2 had scatter alone.
            errors = FittedNoise(stored["free_scatter"].tolist())
        return Problem(
            inputs.model,
            posed.parameter.shared(Executor(inputs.model.comm, inputs.ensemble).comm),
            FreeState(inputs.data, errors, *(stored[f"free_{name}"] for name in STORED)),
            posed.settings["residual_variance"],
            unresolved_variances=posed.unresolved_variances,
        )

    def remarks(self, settings: Mapping[str, Any]) -> list[Finding]:
        if not settings["residual_variance"]:
            return []
        error = f"The PDE has an error of variance σ_r² = {settings['residual_variance']:.2g}"
        if "residual_variance" not in settings["chosen_from_data"]:
            return [Finding(f"{error}, as given.")]
        advice = "Look for a missing source or a wrong condition; residual_variance=0 rules it out."
        return [Finding(f"{error}, since the state measurements clearly call for one.", advice)]
