"""What every sampler returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations

from ..arrays import Array
from ..errors import InputError
from ..extras import extra
from ..model.model import Model
from ..model.space import Space
from ..parallel.table import release
from ..parallel.team import Team
from ..problem.free import FreeState
from ..problem.problem import Problem
from ..samplers.draws import Draws, Job, Journal
from ..samplers.methods import draw
from ..samplers.nuts import by_chain
from ..solver.map import MapEstimate
from .diagnostics import Diagnostics
from .field import FieldPosterior, Nodal
from .misfit import add_misfit


@dataclass(eq=False, repr=False)
class Posterior:
    """Samples of the parameter and the state. Every rank can read all of it. It prints as its diagnostics.

    Attributes:
        expansions: what turns each field's coefficients into its values.
        draws: the coefficients, with the sampler's statistics and report.
        estimate: the MAP.
        settings: every choice that was made or given.
        seconds: the wall time of each stage.
        model: the PDE; None for a posterior that was loaded without one.
        problem: the problem that was sampled, for :func:`sweep` or another sampler; None for a loaded posterior.
    """

    spaces: tuple[Space, Space]
    expansions: tuple[Any, Any]
    extra_variances: tuple[Array, Array]
    draws: Draws
    estimate: MapEstimate
    settings: dict[str, Any] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    model: Model | None = None
    ensemble: fd.Ensemble | None = None
    problem: Problem | None = None

    @cached_property
    def parameter(self) -> FieldPosterior:
        count = len(self.expansions[0])
        return self._field("parameter", 0, self.coefficients[:, :count], self.estimate.coefficients[:count])

    @cached_property
    def state(self) -> FieldPosterior:
        if self.draws.states is not None and self.estimate.state is not None:
            return self._field("state", 1, self.draws.states, self.estimate.state)
        count = len(self.expansions[0])
        return self._field("state", 1, self.coefficients[:, count:], self.estimate.coefficients[count:])

    @property
    def coefficients(self) -> Array:
        """ζ = (ξ, η): a row for each sample. A free state has an η only if the model has an error."""
        return self.draws.coefficients

    @property
    def failed(self) -> tuple[int, ...]:
        """The numbers of the samples that did not converge, and so are not among the others."""
        return self.draws.failed

    @property
    def info(self) -> dict[str, Any]:
        """The sampler's report: the acceptance rate, or R-hat, effective sample sizes and divergences."""
        return self.draws.info

    @property
    def team(self) -> Team:
        return Team(self.spaces[0].comm, self.ensemble) if self.model is None else self.model.team(self.ensemble)

    def __len__(self) -> int:
        return len(self.coefficients)

    def __repr__(self) -> str:
        return f"<Posterior: {len(self)} {self.draws.method} samples of {self.coefficients.shape[1]} coefficients>"

    def __str__(self) -> str:
        return str(self.diagnostics) or repr(self)

    @no_annotations
    def evaluate(self, quantity: Callable[[fd.Function, fd.Function], Any], *, resolve: bool = False) -> Array:
        """``quantity(y, u)`` for each sample. It returns a number, an array, or a 0-form to assemble. Collective.

        With ``resolve``, u is the solution of the PDE for the sampled y, and not the sampled state. They differ
        where there is a σ_r, and for the Laplace approximation, whose states are linearized.
        """
        if resolve and self.model is None:
            raise InputError("solving again needs the model: use load(folder, model)")
        y, u = (fd.Function(space.V) for space in self.spaces)

        def one(index: int) -> Any:
            y_values, u_values = (f.expansion.field(f.coefficients[index]) for f in (self.parameter, self.state))
            if resolve and self.model is not None:
                u_values = self.model.solution(y_values, u_values).u
            release(self.coefficients)
            release(self.state.coefficients)
            value = quantity(self.spaces[0].scatter(y_values, y), self.spaces[1].scatter(u_values, u))
            return np.array(fd.assemble(value) if isinstance(value, ufl.BaseForm) else value, dtype=float)

        return np.array(self.team.by_member().map(one, range(len(self)), "evaluating"))

    def to_arviz(self, fields: bool = False) -> Any:
        """The coefficients ``xi`` and ``eta`` as ArviZ data; with ``fields``, also ``parameter`` and ``state``."""
        chains = self.draws.chains
        eta = self.state.coefficients
        if self.draws.states is not None:  # Its coefficients are the values that vary.
            eta = eta[:, self.state.values.std > 0]
        variables = {"xi": self.parameter.coefficients, "eta": eta}
        if fields:
            variables |= {f.name: f.expansion.field(f.coefficients) for f in (self.parameter, self.state)}
        groups = {
            group: {name: by_chain(values, chains) for name, values in content.items()}
            for group, content in (("posterior", variables), ("sample_stats", self.draws.stats))
            if content
        }
        arviz = extra("arviz", "mcmc")
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)

    def _field(self, name: str, which: int, samples: Array, mode: Array) -> FieldPosterior:
        return FieldPosterior(
            name, self.spaces[which], self.expansions[which], samples, mode, self.extra_variances[which]
        )


def sample(
    problem: Problem,
    estimate: MapEstimate,
    samples: int,
    *,
    seed: int = 0,
    method: str = "rpickle",
    method_options: Mapping[str, Any] | None = None,
    ensemble: fd.Ensemble | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
) -> Posterior:
    """Sample the posterior of ``problem``, starting from its MAP ``estimate``.

    ``method`` is ``"rpickle"``, ``"metropolis"``, ``"nuts"`` or ``"laplace"``; docs/samplers.md has their options.
    """
    if np.shape(estimate.coefficients) != (problem.size,):
        raise InputError(
            f"the estimate has {len(estimate.coefficients)} coefficients but the problem has {problem.size}"
        )
    team = problem.team(ensemble)
    job = Job(problem, estimate.coefficients, samples, seed, team, Journal(), solver_parameters, options_prefix)
    return posterior_of(problem, estimate, draw(job, method, method_options), ensemble)


def posterior_of(problem: Problem, estimate: MapEstimate, draws: Draws, ensemble: fd.Ensemble | None) -> Posterior:
    model, free = problem.model, isinstance(problem.state, FreeState)
    if free and estimate.state is None:
        estimate = replace(estimate, state=model.members(ensemble).once(lambda: problem.at(estimate.coefficients).u))
    posterior = Posterior(
        (model.parameter_space, model.state_space),
        (problem.parameter, Nodal() if free else problem.state),
        problem.unresolved_variances,
        draws,
        estimate,
        {"residual_variance": problem.residual_variance},
        diagnostics=Diagnostics.of_draws(draws),
        model=model,
        ensemble=ensemble,
        problem=problem,
    )
    if free:
        state, fields = problem.state, (posterior.parameter, posterior.state)
        fit = state.data, state.scatter, state.rows, state.noise
        add_misfit(posterior.diagnostics, model, model.members(ensemble), fields, *fit, draws.method == "laplace")
        posterior.diagnostics.add_strain(estimate.coefficients, problem.rows)
    return posterior
