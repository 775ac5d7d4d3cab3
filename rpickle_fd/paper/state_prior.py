"""The state's prior, from forward solves for draws of the parameter."""

from dataclasses import dataclass

import numpy as np
from firedrake import Ensemble

from rpickle_fd.forward.models.base import ForwardModel
from rpickle_fd.forward.models.steady import SteadyEquation
from rpickle_fd.inference.argument_digest import require_same_arguments
from rpickle_fd.inference.posing.builder import FORWARD_SOLVE_ADVICE
from rpickle_fd.priors.expansion import Expansion
from rpickle_fd.priors.fields import SnapshotField
from rpickle_fd.runtime.arrays import Array, blocks, random_stream
from rpickle_fd.runtime.errors import SolveError, require_count, warn
from rpickle_fd.runtime.mpi.executor import Executor
from .relay import Relay

#: The largest share of the forward solves that may fail. Leaving more out would distort the prior.
TOLERATED_FAILURES = 0.1


@dataclass(frozen=True, eq=False)
class StatePrior(SnapshotField):
    """The ensemble of states. ``failed`` counts the solves that did not converge and were left out."""

    failed: int = 0


def state_prior(
    model: ForwardModel, parameter: Expansion, size: int, *, seed: int = 0, ensemble: Ensemble | None = None
) -> StatePrior:
    """Estimate the prior of the state by Monte Carlo, from forward solves for draws of the parameter. Collective.

    Solves that fail are left out, with a warning.

    Args:
        model: a steady :class:`Model`.
        parameter: the :class:`Expansion` of the parameter, before any truncation.
        size: the number of draws.
        seed: the seed of the draws.
        ensemble: shares the solves among its members.

    Returns:
        A prior with the mean and the covariance of the states, for :func:`condition` and :func:`expand`. Its attribute
        ``failed`` counts the solves that were left out.

    Raises:
        InputError: if the model is not steady, or ``size`` is under 2.
        SolveError: if over 10% of the solves fail, or the state is the same for all draws.

    Example:
        >>> u_prior = rp.state_prior(model, y_modes, size=5000)
        >>> u_modes = rp.expand(rp.condition(model.state_space, u_prior, u_data), 1000)
    """
    require_same_arguments(
        Executor(model.comm, ensemble), {"parameter": parameter, "size": size, "seed": seed}, [model]
    )
    require_count("ensemble_size", size, 2)
    model = model.frozen()
    model.require_same_on(ensemble)
    relay = Relay(model)
    executor = relay.executor(ensemble)
    states, failed = solve_draws(relay.equation, parameter, range(size), seed, executor)
    return prior_of_states(relay.equation, states, len(failed), executor)


def prior_of_states(equation: SteadyEquation, states: Array, failed: int, executor: Executor) -> StatePrior:
    """Return the prior of the rows of ``states``, and warn if some solves have ``failed``."""
    if failed:
        warn(f"{failed} of {len(states) + failed} forward solves of the prior failed and were left out", executor.comm)
    field = SnapshotField.of(equation.state_space, states)
    if not field.variance.any():
        raise SolveError("the state is the same for every parameter: the PDE needs a source or a boundary value")
    return StatePrior(field.space, field.mean, field.anomalies, failed)


def parameter_draws(parameter: Expansion, seed: int, members: range | Array) -> Array:
    """Return a draw of the ``parameter`` for each of the ``members``, with white noise for its truncated modes."""
    shape = (2, len(parameter.mean))
    noise = np.array([random_stream(seed, "prior", int(member)).standard_normal(shape) for member in members])
    held = parameter.field(parameter.coefficients_of_noise(noise[:, 0]))
    return held + np.sqrt(parameter.tail_variance) * noise[:, 1]


def solve_draws(
    equation: SteadyEquation, parameter: Expansion, members: range, seed: int, executor: Executor
) -> tuple[Array, Array]:
    """Solve for the draws ``members``. Return the states of those that converged, and the numbers of the others."""
    guess = executor.on_root(lambda: solve_at_mean(equation, parameter.mean))
    states = np.zeros((len(members), equation.state_space.size))
    failed = np.zeros(len(members))
    allowed = TOLERATED_FAILURES * len(members)

    def too_many(cause: str) -> SolveError:
        return SolveError(
            f"at least {int(failed.sum())} of the prior's {len(members)} forward solves failed, and over "
            f"{TOLERATED_FAILURES:.0%} would distort the state's prior{cause}. {FORWARD_SOLVE_ADVICE}"
        )

    def solve_batch(batch: slice) -> None:
        for row, y in enumerate(parameter_draws(parameter, seed, members[batch]), start=batch.start):
            try:
                states[row] = equation.solve(y, guess)
            except SolveError as error:
                failed[row] = 1
                if failed.sum() > allowed:
                    raise too_many(f" (last: {error})") from None

    executor.each(solve_batch, list(blocks(len(members), 25)), "forward solves (25 each)")
    if executor.sum_in_place(failed).sum() > allowed:
        raise too_many("")
    executor.sum_in_place(states)
    states[:, equation.fixed] = equation.initial_state[equation.fixed]
    solved = states[failed == 0] if failed.any() else states
    return solved, np.asarray(members)[failed > 0]


def solve_at_mean(equation: SteadyEquation, mean: Array) -> Array:
    """Return the state for the parameter's ``mean``, or raise :class:`SolveError` with advice."""
    try:
        return equation.solve(mean)
    except SolveError as error:
        raise SolveError(f"for the prior's mean, {error}. {FORWARD_SOLVE_ADVICE}") from None
