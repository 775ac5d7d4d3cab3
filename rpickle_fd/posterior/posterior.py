"""The posterior: the samples of any sampler, with their problem, their fields and their diagnostics."""

import html
import itertools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from pyadjoint import no_annotations

from rpickle_fd.forward.models.base import StateLayout, kept_entries
from rpickle_fd.forward.timeline import Timeline, started_at
from rpickle_fd.inference.conditional import HYPERPARAMETER
from rpickle_fd.inference.optimization.estimate import MapEstimate
from rpickle_fd.inference.problem import Problem, StateMap
from rpickle_fd.inference.resuming.reference_solves import most_extreme
from rpickle_fd.inference.sampler import Draws, by_chain
from rpickle_fd.inference.samplers.method import SamplingMethod
from rpickle_fd.priors.maps import PriorMap
from rpickle_fd.priors.stacked import marginal_prior
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import InputError, suggestion
from rpickle_fd.runtime.extras import import_optional
from rpickle_fd.runtime.findings import Diagnostics
from rpickle_fd.runtime.mpi.consistency import require_same
from rpickle_fd.runtime.mpi.executor import Executor
from rpickle_fd.runtime.mpi.sample_array import release_pages
from .field import FieldPosterior
from .history import History, is_time_kept
from .layout import PosteriorLayout

NEEDS_MODEL = "a forecast needs the model: use load(folder, model)"
NOT_KEPT = "the samples keep the state only at its kept_times. The others need the model: use load(folder, model)"


class UnavailableStates:
    """The :class:`StateMap` of the state in a run with a σ_r that was loaded with another model."""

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
        problem: the :class:`Problem` that was sampled. It is None for a run that was stored in a format before 4, or
            was loaded with a changed model.
        estimate: the :class:`MapEstimate`.
        draws: the :class:`Draws`, with the sampler's statistics for each sample.
        settings: every setting that was given or estimated, by name.
        seconds: the wall time of each step: ``prior``, ``map`` and ``sampling``.
        diagnostics: the :class:`Diagnostics`.
        model: the forward model as it was read for the inversion; None for a posterior that was loaded without one.

    Example:
        >>> posterior = rp.invert(model, state_data=heads, mean=0.0, variance=1.0)
        >>> posterior.parameter.mean, posterior.parameter.std
        >>> posterior.evaluate(lambda y, u: u * dx).std()
    """

    layout: PosteriorLayout
    #: What turns the coefficients of a sample into the unknowns, and what it stores of the state into the state.
    prior: PriorMap
    state_map: StateMap
    #: The pointwise variances of y and of u that the samples do not hold, as after a truncation.
    unresolved_variances: tuple[Array, Array]
    draws: Draws
    estimate: MapEstimate
    settings: dict[str, Any] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    problem: Problem | None = None
    model: Any = None
    ensemble: fd.Ensemble | None = None
    #: The method that drew the samples, unless they were loaded.
    method: SamplingMethod | None = None
    #: For a loaded posterior whose states solve no PDE, the inverted model's solutions for some samples.
    solutions: dict[int | None, Array] = field(default_factory=dict)
    #: For a loaded posterior, the likelihood's residual at the MAP, by which the code in the data is recognized.
    map_residual: Array | None = None

    __iter__ = None

    @classmethod
    def of(cls, problem: Problem, estimate: MapEstimate, draws: Draws, ensemble: fd.Ensemble | None) -> "Posterior":
        """Return the posterior of these ``draws``, as yet without settings or diagnostics."""
        maps = problem.prior, problem.state_map, problem.unresolved_variances
        layout = PosteriorLayout.of(problem.model)
        return cls(layout, *maps, draws, estimate, problem=problem, model=problem.model, ensemble=ensemble)

    @property
    def parameter(self) -> Any:
        """The :class:`FieldPosterior` of the unknown, or a list of them where the model was given a list."""
        return self.layout.as_given(0, self._unknowns)

    @property
    def state(self) -> Any:
        """The :class:`FieldPosterior` or :class:`History` of the state, or a list with one for each experiment."""
        return self.layout.as_given(1, self._states)

    @property
    def fields(self) -> dict[str, FieldPosterior]:
        """The posterior of every unknown and state, by name."""
        return {each.name: each for each in (*self._unknowns, *self._states)}

    def __getitem__(self, key: fd.Function | str) -> Any:
        """Return the :class:`FieldPosterior` of one unknown or state.

        Args:
            key: its Function or its name.

        Raises:
            KeyError: if that is not exactly one unknown or state.
        """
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
        """The coefficients ζ = (ξ, η), a row for each sample. η is the model error's or an expanded state's, if any."""
        return self.draws.coefficients

    @property
    def hyperparameters(self) -> dict[str, Array]:
        """The hyperparameters that the samples average over, by name, each with an entry for each sample.

        They are the ``"variance"`` and ``"length"`` of a prior, a sampled ``"noise scale of the state measurements"``,
        and any ``"extra noise of the state measurements"``. Several fields or sets have their names in those.
        """
        stats = self.draws.stats
        return {name.removeprefix(HYPERPARAMETER): stats[name] for name in stats if name.startswith(HYPERPARAMETER)}

    @property
    def failed(self) -> tuple[int, ...]:
        """The numbers of the samples that did not converge, and so are not among the others."""
        return self.draws.failed

    @property
    def info(self) -> dict[str, Any]:
        """The sampler's report by name, such as the acceptance rate, R-hat or the divergences."""
        return self.draws.info

    @property
    def executor(self) -> Executor:
        """The executor of all the ranks that hold this posterior."""
        return Executor(self.layout.states[0].space.comm, self.ensemble)

    def __len__(self) -> int:
        return len(self.coefficients)

    def __repr__(self) -> str:
        return f"<Posterior: {len(self)} {self.draws.method} samples of {self.coefficients.shape[1]} coefficients>"

    def __str__(self) -> str:
        return str(self.diagnostics) or repr(self)

    def _repr_html_(self) -> str:
        """Return what a notebook shows: the unknowns, with each number's mean and deviation, and the diagnostics."""
        names = [
            f"{each.name} = {each.values.mean[0]:.4g} ± {each.values.std[0]:.2g}" if each.space.scalar else each.name
            for each in self._unknowns
        ]
        heading = html.escape(f"{repr(self)[1:-1]}. Unknowns: {', '.join(names)}")
        lines = "".join(f"<li>{html.escape(line)}</li>" for line in str(self.diagnostics).splitlines())
        return f"<p><b>{heading}</b></p><ul>{lines}</ul>"

    def parameter_array(self, index: int | None) -> Array:
        """Return the array y of the unknowns.

        Args:
            index: the number of a sample, or None for the MAP.
        """
        xi = np.array((self.estimate.coefficients if index is None else self.coefficients[index])[: len(self.prior)])
        release_pages(self.coefficients)
        return self.prior.field(xi)

    def arrays(self, index: int | None) -> tuple[Array, Array]:
        """Return the arrays y of the unknowns and u of the state.

        If the samples keep only some of the times, this solves for the others, and is collective over the mesh.

        Args:
            index: the number of a sample, or None for the MAP.

        Raises:
            InputError: if that takes a solve, and the posterior was loaded without a model.
        """
        y, u = self._kept_arrays(index)
        if index is None or self._kept_entries is None:
            return y, u
        if self.model is None:
            raise InputError(NOT_KEPT)
        whole = self.model.solution(y, self.estimate.state).u
        whole[self._kept_entries] = u[self._kept_entries]
        return y, whole

    def solved_arrays(self, index: int | None) -> tuple[Array, Array]:
        """Return the array y of the unknowns, and the model's solution u for it. Collective over the mesh.

        Args:
            index: the number of a sample, or None for the MAP.

        Raises:
            SolveError: if the PDE cannot be solved for that y.
        """
        if self._kept_entries is None and not isinstance(self.state_map, UnavailableStates):
            y, guess = self._kept_arrays(index)
            return y, self.model.solution(y, guess).u
        y = self.parameter_array(index)
        return y, self.model.solution(y, self.estimate.state).u

    def extreme_samples(self) -> list[int]:
        """Return the numbers of the samples with the least and the greatest value, and mean, of each field."""
        return most_extreme(range(len(self)), self.model, self._kept_arrays)

    @no_annotations
    def evaluate(
        self, quantity: Callable[[Any, Any], Any], *, resolve: bool = False, time: float | None = None
    ) -> Array:
        """Evaluate a quantity of interest for each sample. Collective.

        The model's own unknowns and states hold the sample meanwhile, so a form in them reads the sample too.

        Args:
            quantity: a function of ``(y, u)`` that returns a number, an array, a 0-form, or a list of those. y is a
                list where the model was given one, and u is one for several experiments.
            resolve: whether u is the solution of the PDE for the sampled y, and not the sampled state. They differ
                where there is a σ_r, and for the Laplace approximation.
            time: the time at which a state that changes is taken, by default its last. The model's ``time``, ``step``
                and ``previous`` are set to match.

        Returns:
            An array whose first axis runs over the samples.

        Raises:
            InputError: if ``quantity`` is not a function, a steady model is given a ``time``, or a solve is needed and
                the posterior was loaded without a model.

        Example:
            >>> totals = posterior.evaluate(lambda y, u: u * dx)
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
        is_kept = all(is_time_kept(state, time) for state in layout.states)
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
                self.model.reject_program_variables(value, [*ys, *us], thorough=is_first)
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
        """Export the samples to ArviZ, which the ``mcmc`` extra installs.

        Args:
            fields: whether to include the values of every field too.

        Returns:
            ArviZ data with the coefficients ``xi`` and ``eta``, any unknown numbers, and the sampler's statistics. For
            a free state, ``eta`` holds its values. If an unknown is called xi or eta, those coefficients are
            ``xi_coefficients`` or ``eta_coefficients``.
        """
        chains = self.draws.chains
        state = self._states[0]
        varies = (state.coefficients != state.map_coefficients).any(axis=0)
        variables = {"xi": self.coefficients[:, : len(self.prior)], "eta": state.coefficients[:, varies]}
        variables = {name + "_coefficients" * (name in self.fields): values for name, values in variables.items()}
        for name, each in self.fields.items():
            if fields or each.space.scalar:
                values = each.field_map.field(each.coefficients)
                variables[name] = values[:, 0] if each.space.scalar else values
        groups = {
            group: {name: by_chain(values, chains) for name, values in content.items()}
            for group, content in (("posterior", variables), ("sample_stats", self.draws.stats))
            if content
        }
        arviz = import_optional("arviz", "mcmc")
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)

    @cached_property
    def _unknowns(self) -> list[FieldPosterior]:
        """The posterior of each unknown."""
        fields = []
        for unknown in self.layout.unknowns:
            own, run = marginal_prior(self.prior, unknown.place)
            rows = self.coefficients[:, run]
            mode = self.estimate.coefficients[run]
            unresolved = self.unresolved_variances[0][unknown.place]
            fields.append(FieldPosterior(unknown.name, unknown.space, own, rows, mode, unresolved))
        return fields

    @cached_property
    def _states(self) -> list[FieldPosterior]:
        """The posterior of each experiment's state."""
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
                unresolved = self.unresolved_variances[1][state.place]
                fields.append(FieldPosterior(name, state.space, self.state_map, rows, mode, unresolved))
            else:
                recompute = partial(self._forecast, number), partial(self._solved_again, state)
                fields.append(History(name, state, rows, mode, *recompute))
        return fields

    @property
    def _state_coefficients(self) -> tuple[Array, Array]:
        """What the samples and the MAP store of the state: its values, or else what follows ξ in ζ."""
        if self.draws.states is not None and self.estimate.state is not None:
            return self.draws.states, self.estimate.state
        count = len(self.prior)
        return self.coefficients[:, count:], self.estimate.coefficients[count:]

    @cached_property
    def _kept_entries(self) -> Array | None:
        """The entries of u that the samples store, or None for all."""
        return kept_entries(self.layout.states)

    def _kept_arrays(self, index: int | None) -> tuple[Array, Array]:
        """Return y and u of a sample, or with None of the MAP, without a solve. What is not stored of u is NaN."""
        rows, mode = self._state_coefficients
        own = np.array(mode if index is None else rows[index])
        if index is None or self._kept_entries is None:
            return self.parameter_array(index), self.state_map.field(own)
        u = np.full(len(mode), np.nan)
        u[self._kept_entries] = own
        return self.parameter_array(index), u

    def _solved_again(self, state: StateLayout, operator: sp.csr_matrix) -> Array:
        """Return ``operator`` times one ``state`` at all its times: a row for each sample, and then one for the MAP."""
        if self.model is None:
            raise InputError(NOT_KEPT)
        return self._for_samples_and_map(lambda y, u: operator @ u[state.place], "solving again")

    def _for_samples_and_map(self, function: Callable[[Array, Array], Array], label: str) -> Array:
        """Return ``function(y, u)`` for each sample and then the MAP, as rows. ``label`` names the progress bar."""
        indices = [*range(len(self)), None]
        return np.array(self.executor.per_mesh().map(lambda index: function(*self.arrays(index)), indices, label))

    def _forecast(self, number: int, time: float) -> Array:
        """Return the state of experiment ``number`` at a ``time`` past the last, for each sample and then the MAP."""
        if self.model is None:
            raise InputError(NEEDS_MODEL)
        require_same(self.executor.comm, {"time": time})
        self.model.require_unchanged()
        return self._for_samples_and_map(lambda y, u: self.model.state_at(number, y, u, time), "forecast")

    def _at_time(self, y: Array, u: Array, time: float | None) -> AbstractContextManager[list[Array]]:
        """Return a context that gives each experiment's state at ``time``, and in which any model holds y and u."""
        if self.model is not None:
            return self.model.at_time(y, u, time)
        states = self.layout.states
        has_begun = started_at([None if state.times is None else Timeline(state.times) for state in states], time)
        levels = [
            _stored_level(state, u, time) if is_there else np.full(state.space.size, np.nan)
            for state, is_there in zip(states, has_begun, strict=True)
        ]
        return nullcontext(levels)


def _is_forecast(layout: PosteriorLayout, time: float | None) -> bool:
    """Return whether ``time`` is past the last step of any experiment."""
    timelines = [Timeline(state.times) for state in layout.states if state.times is not None]
    return time is not None and any(timeline.is_past(time) for timeline in timelines)


def _stored_level(state: StateLayout, u: Array, time: float | None) -> Array:
    """Return one ``state`` at ``time``, interpolated between the steps in ``u``. A forecast is refused."""
    levels = u[state.place].reshape(-1, state.space.size)
    if state.times is None or time is None:
        return levels[-1]
    if Timeline(state.times).is_past(time):
        raise InputError(NEEDS_MODEL)
    return (Timeline(state.times).weights(np.array([time], dtype=float)) @ levels)[0]
