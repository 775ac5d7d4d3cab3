"""The one criterion: an account of the data costs its surprise, and the price of each of its terms."""

from collections.abc import Container, Iterable, Iterator, Sequence

from .components import Account, ModelError, Scatter, Term
from .correlated_noise import OwnShare, Shared
from .marginal_likelihood import Fit, Likelihood
from .matern_components import Variation

#: An extra whose factor is at most this many times its lowest is dropped without a new fit.
NEARLY_NEGLIGIBLE = 10


def cost(fit: Fit) -> float:
    return fit.surprise + _price(fit.account)


class Chooser:
    """Finds cheap accounts for one ``likelihood``. The ``extras`` have no shape, and are tried in every fit."""

    def __init__(self, likelihood: Likelihood, extras: Sequence[Term]) -> None:
        self._likelihood = likelihood
        self._view = likelihood.view
        self._extras = extras

    def refitted(self, account: Account, shapes: bool = True) -> Fit:
        """With those extras that earn their price."""
        return self._pruned(self._likelihood.fit(self._with(account, self._extras), shapes), shapes)

    def rivals(self, fit: Fit, shared: Sequence[Shared], refused: Container[Term]) -> Iterator[tuple[Term, Fit]]:
        """Each term that lowers the cost when it joins the account or takes another's place, with its fit."""
        for new, start in self._changes(fit.account, shared):
            if new in refused:
                continue
            rival = self._rival(new, start, cost(fit))
            if new in rival.account and cost(rival) < cost(fit) and not self._is_less_noise(new, rival, fit):
                yield new, rival

    def _changes(self, account: Account, shared: Sequence[Shared]) -> Iterator[tuple[Term, Account]]:
        """The terms that may be added, each with the account from which its fit starts."""
        inputs, data = self._view.inputs, self._view.data
        for term in shared:
            is_stated = data.variances[data.members(term.group, term.component)].any()
            is_taken = any(isinstance(other, Shared) and other.own_share == term.own_share for other in account)
            # Exact values share no errors unless they have been found to have some.
            if not is_taken and (is_stated or Scatter(term.group) in account):
                yield term, self._with(account, [term, term.own_share] if is_stated else [term])
        for variation in [term for term in account if isinstance(term, Variation)]:
            for richer, values in variation.richer(account[variation]):
                yield richer, {richer: values} | _without(account, variation)

        # An error of the model takes solves of its own, so it is tried only in place of errors that were fitted.
        of_errors = Scatter | Shared | OwnShare
        replaced = [term for term in account if isinstance(term, of_errors) and data.groups[term.group].kind == "state"]
        is_open = inputs.settings.residual_variance is None and inputs.model.steady is not None
        if is_open and replaced and ModelError() not in account:
            rest = {term: values for term, values in account.items() if term not in replaced}
            yield ModelError(), self._with(rest, [ModelError()])

    def _is_less_noise(self, new: Term, rival: Fit, fit: Fit) -> bool:
        """Whether shared errors do no better than a noise that is merely smaller than was stated."""
        if not isinstance(new, Shared) or new.own_share not in rival.account:
            return False
        return cost(self.refitted(self._with(fit.account, [new.own_share]))) < cost(rival)

    def _rival(self, new: Term, start: Account, to_beat: float) -> Fit:
        """The fit from ``start``, which is cut short if it cannot win, or if its ``new`` extra does nothing."""
        goal = to_beat - _price(term for term in start if term not in self._extras)
        fit = self._likelihood.fit(self._with(start, self._extras), shapes=False)
        if not (new.extra and self._is_negligible(new, fit)):
            fit = self._likelihood.fit(fit.account, goal=goal)
        return self._pruned(fit) if fit.surprise < goal else fit

    def _pruned(self, fit: Fit, shapes: bool = True) -> Fit:
        """The last extra is the first to be tested."""
        has_changed = False
        for term in [term for term in reversed(fit.account) if term.extra]:
            fewer = _without(fit.account, term)
            if self._is_negligible(term, fit) and len(fewer) == len(fit.account) - 1:
                fit = Fit(fewer, fit.surprise)
                continue
            simpler = self._likelihood.fit(fewer, shapes=False)
            if cost(simpler) < cost(fit):
                fit = simpler
                has_changed = True
        return self._likelihood.fit(fit.account) if has_changed and shapes else fit

    def _is_negligible(self, term: Term, fit: Fit) -> bool:
        return bool(fit.account[term][0] <= NEARLY_NEGLIGIBLE * term.range(self._view).lowest)

    def _with(self, account: Account, terms: Iterable[Term]) -> Account:
        return account | {term: term.first(self._view) for term in terms if term not in account}


def _price(terms: Iterable[Term]) -> float:
    return sum(term.price for term in terms)


def _without(account: Account, term: Term) -> Account:
    """A stated noise is lowered only in favour of shared errors."""
    dropped = [term, term.own_share] if isinstance(term, Shared) else [term]
    return {other: values for other, values in account.items() if other not in dropped}
