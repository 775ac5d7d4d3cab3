"""Finds a MAP, linearizes there, fits an account of the data, and does so again until the account stands."""

from dataclasses import replace
from typing import cast

import numpy as np

from rpickle_fd.inference.optimization.tao import Minimizer, Minimum
from rpickle_fd.inference.posing.arguments import Inputs
from rpickle_fd.inference.posing.builder import FreePoser
from rpickle_fd.inference.posing.hyperparameters import Choice
from rpickle_fd.inference.reduced import FreePoint, FreeTerms
from rpickle_fd.observations.fitted_noise import FittedErrors
from rpickle_fd.runtime.arrays import Array
from rpickle_fd.runtime.errors import SolveError
from rpickle_fd.runtime.progress import remark
from .components import Account, Scatter, Term
from .correlated_noise import OwnShare, Shared, seen_through
from .linear_model import Misses, View
from .marginal_likelihood import Fit, Likelihood
from .matern_components import Fine, OpenField, Variation
from .outliers import FAR_OUT, WILD_PRICE, Verdict, far_out, judged
from .stepwise import Chooser, cost
from .super_observations import Summary

#: The first MAP must not chase data that will turn out to be noisy: their noise is this share of their spread.
LOOSE = 0.03
#: A MAP is near enough for linearizing when it is within a posterior standard deviation, or has had this many steps.
NEAR = {"tao_gatol": 1.0, "tao_max_it": 25}
#: The most MAPs for one set of terms, and the most terms that are tried at their own MAPs.
MAX_ROUNDS, MAX_ADDITIONS = 6, 8
#: Two accounts have much the same MAP if none of their variances and lengths differ by more than this factor.
ALIKE = 2


class Rounds:
    """Starts from the simplest account, whose loose problem is ``first``. Collective over the mesh.

    Attributes:
        fields: those that are open, by their place among the parts of the unknowns.
        view, fit, wild, verdict: what :meth:`run` arrived at.
    """

    def __init__(self, inputs: Inputs, poser: FreePoser) -> None:
        self._inputs = inputs
        self._poser = poser
        data = inputs.data
        self.fields = {
            index: OpenField(index, belief, poser.direct[index], poser.roots[index])
            for index, belief in enumerate(inputs.beliefs)
            if belief.field is None
        }
        self._near: tuple[Array, Array] | None = None
        self._units: list[float] = []
        self._set_aside(far_out(data))
        self.fit = Fit(dict(field.simplest() for field in self.fields.values()), np.inf)
        self.first = self._first_problem()

    @property
    def cost(self) -> float:
        return cost(self.fit) + WILD_PRICE * len(self.wild)

    def run(self, start: Array) -> tuple[Array, Array]:
        """From these coefficients of the ``first`` problem. Gives the coefficients and the residual of its MAP."""
        data = self._inputs.data
        self._summary = Summary.of(data, self._inputs.model.unknowns.size)
        self._shared = seen_through(self._summary.weights, data.sharings())
        possible = Shared.possible(data)
        minimum = _near_minimum(self.first, start)
        loose = minimum.point.coefficients, minimum.point.residual
        self._look_from(minimum)
        del minimum
        self._settle(self._extras(every_scatter=True), stands=False)
        refused: set[Term] = set()
        for _ in range(MAX_ADDITIONS):
            remark("richer priors and errors")
            rivals = Chooser(Likelihood(self.view, self.wild), self._extras()).rivals(self.fit, possible, refused)
            new, rival = next(rivals, (None, self.fit))
            del rivals
            if new is None:
                break
            if not self._adopted(new, rival):
                refused.add(new)
        return loose

    def choice(self, account: Account | None = None) -> Choice:
        """What an ``account`` amounts to; by default that of the latest fit."""
        inputs = self._inputs
        account = self.fit.account if account is None else account
        errors = replace(FittedErrors.none(inputs.data), wild=list(self.wild), misses=list(self.wild.values()))
        given = inputs.settings.residual_variance or 0.0
        choice = Choice([None] * len(inputs.beliefs), given, errors, self._units, self._near)
        # A field's variation comes before what is added to it, and shared errors before what they leave.
        for term in sorted(account, key=lambda term: (isinstance(term, OwnShare), term.extra)):
            values = account[term]
            choice = term.chosen(choice, float(values[0]), values[1:])
        return choice

    def _first_problem(self) -> FreeTerms:
        """A value of the state that is far from the others stays aside only if the prior cannot reach it either."""
        data = self._inputs.data
        terms = self._posed(LOOSE)
        predicted = data.readings(terms.parameter.field(terms.state.start), terms.state.mean)
        reached = data.of_state & (np.abs(data.joined("values") - predicted) < FAR_OUT * self._poser.scales.spread)
        if not reached[list(self.wild)].any():
            return terms
        self._set_aside({row: miss for row, miss in self.wild.items() if not reached[row]})
        return self._posed(LOOSE)

    def _adopted(self, new: Term, rival: Fit) -> bool:
        """Whether the ``rival`` is still cheaper at its own MAP. If not, the old account comes back.

        A richer prior must explain the same values of the parameter: one that rules out a channel is no better.
        """
        verdict, near, to_beat = self.verdict, self._near, self.cost
        self.fit = rival
        self._move()
        self._settle(self._extras(), stands=True)
        dropped = [row for row in self.wild.keys() - verdict.wild.keys() if not self._inputs.data.of_state[row]]
        if new in self.fit.account and self.cost < to_beat and not (isinstance(new, Variation) and dropped):
            return True
        self._accept(verdict)
        self._near = near
        self._move()
        return False

    def _settle(self, extras: list[Term], stands: bool) -> None:
        """Fit and move in turn. ``stands`` is whether the first fit may be the last.

        The errors of a linearization look like scatter. So scatter must also be called for at the MAP that it leads
        to, and once it is not, it is not tried again.
        """
        for attempt in range(MAX_ROUNDS):
            before, wild_before = self.fit.account, self.wild
            self._refit(extras)
            extras = [term for term in extras if not isinstance(term, Scatter) or term in self.fit.account]
            alike = _alike(before, self.fit.account) and wild_before.keys() == self.wild.keys()
            if (alike and (stands or attempt > 0)) or attempt == MAX_ROUNDS - 1:
                return
            self._move()

    def _refit(self, extras: list[Term]) -> None:
        def refit(fit: Fit, aside: Misses) -> Fit:
            self._set_aside(aside)
            return Chooser(Likelihood(self.view, aside), extras).refitted(fit.account)

        self._accept(judged(self.view, refit(self.fit, self.wild), self.wild, refit))

    def _accept(self, verdict: Verdict) -> None:
        self.verdict = verdict
        self.fit = verdict.fit
        self._set_aside(verdict.wild)

    def _extras(self, every_scatter: bool = False) -> list[Term]:
        fine = [Fine(field) for field in self.fields.values() if field.belief.variance is None]
        groups = enumerate(self._inputs.data.groups)
        scatter = [Scatter(number, group.kind == "parameter") for number, group in groups if group.may_scatter]
        return [*fine, *(term for term in scatter if every_scatter or term in self.fit.account)]

    def _set_aside(self, wild: Misses) -> None:
        self.wild = wild
        direct = self._inputs.data.parameter
        kept = ~np.isin(np.arange(len(direct)), list(wild))
        for index, field in self.fields.items():
            field.centre(kept[direct.block == index])

    def _posed(self, looseness: float) -> FreeTerms:
        inputs, choice = self._inputs, self.choice()
        root, state = self._poser.parts(choice.priors_for(inputs.beliefs), choice, looseness=looseness)
        return FreeTerms(inputs.model, root, state, choice.residual_variance)

    def _move(self) -> None:
        """To the MAP of the latest fit."""
        del self.view  # It holds a factorization and a tall matrix.
        terms = self._posed(0.0)
        self._look_from(_near_minimum(terms, terms.start))

    def _look_from(self, minimum: Minimum) -> None:
        point = cast(FreePoint, minimum.point)
        self._near = point.y, point.u
        self._units = self._poser.scales.units.tolist()
        self.view = View(self._inputs, self._poser, self._summary, self._shared, self.fields, point, self.wild)


def _near_minimum(terms: FreeTerms, start: Array) -> Minimum:
    with Minimizer(terms.size, NEAR, "rpickle_choice") as minimize:
        result = minimize(terms.at(start), np.zeros(terms.size), np.zeros(terms.rows))
    if result.failure:
        raise SolveError(f"while choosing the settings, {result.failure}")
    return result


def _alike(one: Account, other: Account) -> bool:
    """Whether the MAPs of two accounts would be much the same."""
    if one.keys() != other.keys():
        return False
    changes = [np.append(np.log(one[term][0] / other[term][0]), one[term][1:] - other[term][1:]) for term in one]
    return all(np.abs(change).max() <= np.log(ALIKE) for change in changes)
