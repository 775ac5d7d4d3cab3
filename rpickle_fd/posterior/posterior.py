"""What every sampler returns."""

import html
import itertools
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, cast

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from pyadjoint import no_annotations

from rpickle_fd.forward.models.base import StateLayout, kept_entries
from rpickle_fd.forward.spaces.space import Space
from rpickle_fd.forward.spaces.unknowns import Unknowns
from rpickle_fd.forward.timeline import Timeline, begun
from rpickle_fd.inference.argument_digest import solver_arguments
from rpickle_fd.inference.driver import Checkpoints, Draws, Driver
from rpickle_fd.inference.optimization.estimate import MapEstimate
from rpickle_fd.inference.problem import Problem
from rpickle_fd.inference.samplers.methods import checked_options, draw
from rpickle_fd.inference.samplers.nuts import by_chain
from rpickle_fd.inference.terms import StateMap
from rpickle_fd.priors.factors import PriorMap
from rpickle_fd.priors.stacked import StackedPrior
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError, SolveError, suggestion
from rpickle_fd.runtime.extras import extra
from rpickle_fd.runtime.mpi.consistency import require_same
from rpickle_fd.runtime.mpi.executor import Executor, mesh_executor
from rpickle_fd.runtime.mpi.sample_array import release
from .diagnostics.misfit import add_misfit
from .diagnostics.report import Diagnostics
from .field import FieldPosterior
from .history import History, keeps
from .layout import Layout

NEEDS_MODEL = "a forecast needs the model: use load(folder, model)"
NOT_KEPT = "the samples keep the state only at its kept_times. The others need the model: use load(folder, model)"


class NoStates:
    """The :class:`StateMap` of the state in a run with a σ_r that was loaded with another model."""

    def __len__(self) -> int:
        return 0

    def field(self, coefficients: Array) -> Array:
        raise InputError(
            "the stored states include an error (σ_r) of the model that was inverted, and load was given another "
            "model. For that one's own solutions write evaluate(..., resolve=True). For the stored states write "
            "load(folder)"
        )


@dataclass(eq=False, repr=False)
class Posterior:
    """Samples of the unknowns and the state. Every rank can read all of it. It prints as its diagnostics.

    ``posterior[y]`` is the posterior of one unknown or state, by its Function or its name.

    Attributes:
        expansions: what turns the coefficients into values of the parameter and of the state.
        draws: the coefficients, with the sampler's statistics and report.
        estimate: the MAP.
        settings: every choice that was made or given.
        seconds: the wall time of each stage.
        model: the PDE as it was read for the inversion; None for a posterior that was loaded without one.
        problem: the problem that was sampled, for :func:`sweep` or another sampler; None for a loaded posterior.
        solutions: for a loaded posterior whose states solve no PDE, the inverted model's solutions for some samples.
    """

    spaces: tuple[Space | Unknowns, Space]
    expansions: tuple[PriorMap, StateMap]
    extra_variances: tuple[Array, Array]
    draws: Draws
    estimate: MapEstimate
    settings: dict[str, Any] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    model: Any = None
    ensemble: fd.Ensemble | None = None
    problem: Problem | None = None
    given_layout: Layout | None = None
    solutions: dict[int | None, Array] = field(default_factory=dict)

    __iter__ = None

    @cached_property
    def layout(self) -> Layout:
        if self.given_layout is not None:
            return self.given_layout
        if self.model is not None:
            return Layout.of(self.model)
        return Layout.of_spaces(cast(Space, self.spaces[0]), self.spaces[1])

    @property
    def parameter(self) -> Any:
        """The posterior of the unknown, or a list where the model was given one."""
        return self.layout.as_given(0, self._unknowns)

    @property
    def state(self) -> Any:
        """The posterior of the state, or a list with that of each experiment."""
        return self.layout.as_given(1, self._states)

    @property
    def fields(self) -> dict[str, FieldPosterior]:
        """The posterior of every unknown and state, by name."""
        return {each.name: each for each in (*self._unknowns, *self._states)}

    def __getitem__(self, key: fd.Function | str) -> Any:
        if isinstance(key, str):
            own_names = [unknown.own_name or unknown.name for unknown in self.layout.unknowns]
            named = dict(zip(own_names, self._unknowns, strict=True)) | self.fields
            if key not in named:
                raise KeyError(f"the posterior has no '{key}': {suggestion(key, named)}")
            return named[key]
        functions = [unknown.function for unknown in self.layout.unknowns]
        functions += [state.function for state in self.layout.states]
        found = [each for function, each in zip(functions, self.fields.values(), strict=True) if function is key]
        if len(found) != 1:
            raise KeyError(
                f"that is not one unknown or state of the model: use it, or one of the names {[*self.fields]}"
            )
        return found[0]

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
    def executor(self) -> Executor:
        return (
            Executor(self.spaces[1].comm, self.ensemble)
            if self.model is None
            else Executor(self.model.comm, self.ensemble)
        )

    def __len__(self) -> int:
        return len(self.coefficients)

    def __repr__(self) -> str:
        return f"<Posterior: {len(self)} {self.draws.method} samples of {self.coefficients.shape[1]} coefficients>"

    def __str__(self) -> str:
        return str(self.diagnostics) or repr(self)

    def _repr_html_(self) -> str:
        """What a notebook shows: the unknowns, with the mean and deviation of each number, and the diagnostics."""
        names = [
            f"{each.name} = {each.values.mean[0]:.4g} ± {each.values.std[0]:.2g}" if each.space.scalar else each.name
            for each in self._unknowns
        ]
        heading = html.escape(f"{repr(self)[1:-1]}. Unknowns: {', '.join(names)}")
        lines = "".join(f"<li>{html.escape(line)}</li>" for line in str(self.diagnostics).splitlines())
        return f"<p><b>{heading}</b></p><ul>{lines}</ul>"

    def parameter_array(self, index: int | None) -> Array:
        """The model's array y for one sample, or with None for the MAP."""
        root = self.expansions[0]
        xi = np.array((self.estimate.coefficients if index is None else self.coefficients[index])[: len(root)])
        release(self.coefficients)
        return root.field(xi)

    def arrays(self, index: int | None) -> tuple[Array, Array]:
        """The model's arrays y and u for one sample, or with None for the MAP.

        If the samples keep only some of the times, this solves for the others, and is collective over the mesh.
        """
        y, u = self._kept_arrays(index)
        if index is None or self._kept_entries is None:
            return y, u
        self._require_remaker()
        whole = self.model.solution(y, self.estimate.state).u
        whole[self._kept_entries] = u[self._kept_entries]
        return y, whole

    def solved_arrays(self, index: int | None) -> tuple[Array, Array]:
        """The array y of one sample or of the MAP, and the model's solution for it. Collective over the mesh."""
        if self._kept_entries is None and not isinstance(self.expansions[1], NoStates):
            y, guess = self._kept_arrays(index)
            return y, self.model.solution(y, guess).u
        y = self.parameter_array(index)
        return y, self.model.solution(y, self.estimate.state).u

    @no_annotations
    def evaluate(
        self, quantity: Callable[[Any, Any], Any], *, resolve: bool = False, time: float | None = None
    ) -> Array:
        """``quantity(y, u)`` for each sample. It returns a number, an array, a 0-form, or a list of those. Collective.

        y is a list where the model was given one, and u is one for several experiments. A state that changes is
        taken at ``time``, by default its last, and so are the model's ``time``, ``step`` and ``previous``.
        The model's own unknowns and states hold the sample meanwhile, so a form in them reads the sample too.
        With ``resolve``, u is the solution of the PDE for the sampled y, and not the sampled state. They differ
        where there is a σ_r, and for the Laplace approximation.
        """
        layout = self.layout
        if not callable(quantity) or isinstance(quantity, ufl.BaseForm | ufl.core.expr.Expr):
            raise InputError(
                "the quantity must be a function of the unknowns and the state, such as lambda y, u: y * dx"
            )
        require_same(self.executor.comm, {"resolve": bool(resolve), "time": time})
        if resolve and self.model is None:
            raise InputError("solving again needs the model: use load(folder, model)")
        if time is not None and all(state.times is None for state in layout.states):
            raise InputError("time is for a model that changes in time, and this one does not")
        if self.model is not None and (resolve or _is_forecast(layout, time)):
            self.model.require_unchanged()
        is_kept = all(keeps(state, time) for state in layout.states)
        arrays = self.solved_arrays if resolve else self._kept_arrays if is_kept else self.arrays
        ys = [fd.Function(unknown.space.V) for unknown in layout.unknowns]
        us = [fd.Function(state.space.V) for state in layout.states]
        samples_seen = itertools.count()

        def numbers(value: Any, is_first: bool) -> Any:
            if isinstance(value, list | tuple):
                return [numbers(each, is_first) for each in value]
            if not isinstance(value, ufl.BaseForm):
                return value
            if self.model is not None:
                self.model.require_visible(value, [*ys, *us], thorough=is_first)
            return fd.assemble(value)

        def one(index: int) -> Array:
            y, u = arrays(index)
            for unknown, function in zip(layout.unknowns, ys, strict=True):
                unknown.space.scatter(y[unknown.place], function)
            with self._at_time(y, u, time) as states:
                for state, values, function in zip(layout.states, states, us, strict=True):
                    state.space.scatter(values, function)
                value = quantity(layout.as_given(0, ys), layout.as_given(1, us))
                return np.array(numbers(value, next(samples_seen) == 0), dtype=float)

        return np.array(self.executor.per_mesh().map(one, range(len(self)), "evaluating"))

    def to_arviz(self, fields: bool = False) -> Any:
        """The coefficients ``xi`` and ``eta`` and any unknown numbers as ArviZ data; with ``fields``, those too.

        If an unknown is called xi or eta, those coefficients are ``xi_coefficients`` or ``eta_coefficients``.
        """
        chains = self.draws.chains
        state = self._states[0]
        varies = (state.coefficients != state.map_coefficients).any(axis=0)
        variables = {"xi": self.coefficients[:, : len(self.expansions[0])], "eta": state.coefficients[:, varies]}
        variables = {name + "_coefficients" * (name in self.fields): values for name, values in variables.items()}
        for name, each in self.fields.items():
            if fields or each.space.scalar:
                values = each.expansion.field(each.coefficients)
                variables[name] = values[:, 0] if each.space.scalar else values
        groups = {
            group: {name: by_chain(values, chains) for name, values in content.items()}
            for group, content in (("posterior", variables), ("sample_stats", self.draws.stats))
            if content
        }
        arviz = extra("arviz", "mcmc")
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)

    @cached_property
    def _unknowns(self) -> list[FieldPosterior]:
        root = self.expansions[0]
        fields = []
        for unknown in self.layout.unknowns:
            own, run = root.within(unknown.place) if isinstance(root, StackedPrior) else (root, slice(len(root)))
            rows = self.coefficients[:, run]
            mode = self.estimate.coefficients[run]
            unresolved = self.extra_variances[0][unknown.place]
            fields.append(FieldPosterior(unknown.name, unknown.space, own, rows, mode, unresolved))
        return fields

    @cached_property
    def _states(self) -> list[FieldPosterior]:
        all_rows, whole_mode = self._state_coefficients
        layout = self.layout
        fields: list[FieldPosterior] = []
        start = 0
        for number, (name, state) in enumerate(zip(layout.state_names, layout.states, strict=True)):
            alone = len(layout.states) == 1
            rows = all_rows if alone else all_rows[:, start : start + state.kept_size]
            mode = whole_mode if alone else whole_mode[state.place]
            start += state.kept_size
            if state.times is None:
                unresolved = self.extra_variances[1][state.place]
                fields.append(FieldPosterior(name, state.space, self.expansions[1], rows, mode, unresolved))
            else:
                remakers = partial(self._forecast, number), partial(self._solved_again, state)
                fields.append(History(name, state, rows, mode, *remakers))
        return fields

    @property
    def _state_coefficients(self) -> tuple[Array, Array]:
        """Those of the samples and of the MAP: the values that were kept, or else what follows ξ in ζ."""
        if self.draws.states is not None and self.estimate.state is not None:
            return self.draws.states, self.estimate.state
        count = len(self.expansions[0])
        return self.coefficients[:, count:], self.estimate.coefficients[count:]

    @cached_property
    def _kept_entries(self) -> Array | None:
        return kept_entries(self.layout.states)

    def _kept_arrays(self, index: int | None) -> tuple[Array, Array]:
        """What the sample does not keep of u is NaN."""
        rows, mode = self._state_coefficients
        own = np.array(mode if index is None else rows[index])
        if index is None or self._kept_entries is None:
            return self.parameter_array(index), self.expansions[1].field(own)
        u = np.full(len(mode), np.nan)
        u[self._kept_entries] = own
        return self.parameter_array(index), u

    def _require_remaker(self) -> None:
        if self.model is None:
            raise InputError(NOT_KEPT)

    def _solved_again(self, state: StateLayout, operator: sp.csr_matrix) -> Array:
        self._require_remaker()

        def one(index: int | None) -> Array:
            return operator @ self.arrays(index)[1][state.place]

        return np.array(self.executor.per_mesh().map(one, [*range(len(self)), None], "solving again"))

    def _forecast(self, number: int, time: float) -> Array:
        if self.model is None:
            raise InputError(NEEDS_MODEL)
        require_same(self.executor.comm, {"time": time})
        self.model.require_unchanged()

        def one(index: int | None) -> Array:
            return self.model.state_at(number, *self.arrays(index), time)

        return np.array(self.executor.per_mesh().map(one, [*range(len(self)), None], "forecast"))

    def _at_time(self, y: Array, u: Array, time: float | None) -> AbstractContextManager[list[Array]]:
        """Gives one sample of each experiment's state."""
        if self.model is not None:
            return self.model.at_time(y, u, time)
        states = self.layout.states
        has_begun = begun([None if state.times is None else Timeline(state.times) for state in states], time)
        levels = [
            _stored_level(state, u, time) if is_there else np.full(state.space.size, np.nan)
            for state, is_there in zip(states, has_begun, strict=True)
        ]
        return nullcontext(levels)


def _is_forecast(layout: Layout, time: float | None) -> bool:
    timelines = [Timeline(state.times) for state in layout.states if state.times is not None]
    return time is not None and any(timeline.is_past(time) for timeline in timelines)


def _stored_level(state: StateLayout, u: Array, time: float | None) -> Array:
    levels = u[state.place].reshape(-1, state.space.size)
    if state.times is None or time is None:
        return levels[-1]
    if Timeline(state.times).is_past(time):
        raise InputError(NEEDS_MODEL)
    return (Timeline(state.times).weights(np.array([time], dtype=float)) @ levels)[0]


def sample(
    problem: Problem,
    estimate: MapEstimate,
    samples: int,
    *,
    seed: int = 0,
    method: str | None = None,
    method_options: Mapping[str, Any] | None = None,
    ensemble: fd.Ensemble | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
) -> Posterior:
    """Sample the posterior of ``problem``, starting from its MAP ``estimate``.

    ``method`` is ``"corrected"``, ``"rpickle"``, ``"metropolis"``, ``"nuts"`` or ``"laplace"``; docs/samplers.md has
    their options. The default is ``"corrected"``, or for the paper's expanded state ``"rpickle"``.
    """
    method = problem.terms.default_method if method is None else method
    sampler = {"samples": samples, "seed": seed, "method": method, "method_options": method_options or {}}
    solver = solver_arguments(solver_parameters, options_prefix)
    problem.require_same_on(ensemble, estimate=estimate, **sampler, **solver)
    if np.shape(estimate.coefficients) != (problem.size,):
        raise InputError(
            f"the estimate has {len(estimate.coefficients)} coefficients but the problem has {problem.size}"
        )
    executor = problem.executor(ensemble)
    driver = Driver(problem, estimate, samples, seed, executor, Checkpoints(), solver_parameters, options_prefix)
    options = checked_options(method, samples, seed, method_options)
    posterior = posterior_of(problem, estimate, draw(driver, method, options), ensemble)
    posterior.settings |= {"seed": seed, "method": method, **options}
    return posterior


def _require_faithful_in_the_tails(posterior: Posterior, problem: Problem) -> None:
    """Run the user's program at the extreme samples, which may take a branch that the MAP does not. Collective."""
    for index in extreme_samples(posterior) if problem.model.is_recorded else ():
        with suppress(SolveError):  # A draw of the Laplace approximation need not have a solution.
            coefficients = np.array(posterior.coefficients[index])
            problem.require_faithful(coefficients, posterior.ensemble, f"at sample {index}, one of the most extreme")


def extreme_samples(posterior: Posterior) -> list[int]:
    """The samples with the least and the greatest value, and mean, of each unknown and of the state."""
    places = [part.place for part in posterior.model.unknowns.parts]

    def extremes(index: int) -> list[float]:
        y, u = posterior._kept_arrays(index)
        fields = [*(y[place] for place in places), u[~np.isnan(u)]]
        return [each for field in fields for each in (field.max(), -field.min(), field.mean(), -field.mean())]

    return np.unique(np.argmax([extremes(index) for index in range(len(posterior))], axis=0)).tolist()


def posterior_of(problem: Problem, estimate: MapEstimate, draws: Draws, ensemble: fd.Ensemble | None) -> Posterior:
    model = problem.model
    terms = problem.terms
    if terms.kept and estimate.state is None:
        estimate = replace(
            estimate, state=mesh_executor(model.comm, ensemble).on_root(lambda: problem.at(estimate.coefficients).u)
        )
    posterior = Posterior(
        (model.parameter_space, model.states[0].space),
        (problem.parameter, terms.state_map),
        problem.unresolved_variances,
        draws,
        estimate,
        {"residual_variance": problem.residual_variance},
        diagnostics=Diagnostics.of_draws(draws),
        model=model,
        ensemble=ensemble,
        problem=problem,
    )
    _require_faithful_in_the_tails(posterior, problem)
    posterior.diagnostics.add_minima(estimate)
    standard = terms.standard()
    if standard is not None:
        add_misfit(posterior, model, standard)
        posterior.diagnostics.add_strain(estimate.coefficients, problem.rows)
    return posterior
