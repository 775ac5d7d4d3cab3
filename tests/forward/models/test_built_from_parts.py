"""Problems built from parts, against Firedrake's own solve, against differences, and in other units.

RPICKLE_FD_SEEDS=100:400 makes a long run of those seeds.
"""

import os

import numpy as np
import pytest
from parts import Built
from problems import slow

import rpickle_fd as rp
from rpickle_fd.forward.spaces.fields import FieldPartition
from rpickle_fd.observations.locating import locate_states

pytestmark = pytest.mark.filterwarnings("ignore::rpickle_fd.InversionWarning")

SEEDS = [*range(2), *map(slow, [*range(2, 16), 25])]
if "RPICKLE_FD_SEEDS" in os.environ:
    SEEDS = range(*map(int, os.environ["RPICKLE_FD_SEEDS"].split(":")))


@pytest.fixture(scope="module", params=SEEDS)
def built(request):
    return Built(request.param)


def draw(built, model):
    return np.append(0.3 * built.rng.standard_normal(model.unknowns.size - 1), built.rng.uniform(0.5, 1.0))


def gaps(model, ours, theirs):
    """For each field, as a share of its own size."""
    of_level = FieldPartition.of_components(model.state_space)
    fields = FieldPartition(np.resize(of_level.labels, model.state_size), of_level.count)
    return fields.norms(ours - theirs) / fields.norms(theirs)


def test_the_state_is_firedrakes_in_any_units(built):
    built.set_units(odd=False)
    model = built.model()
    y = draw(built, model)
    for unknown, value in zip((built.y, built.q), model.parameter_space.function(y), strict=True):
        unknown.assign(value)
    theirs = np.concatenate([model.state_space.gather(level) for level in built.by_firedrake()])
    for odd in (False, True, True, True):
        built.set_units(odd)
        assert gaps(model, model.solution(y).u / built.scales(model), theirs).max() < 1e-8, str(built)


def test_the_derivatives_are_those_of_the_state(built):
    for odd in (False, True, True):
        built.set_units(odd)
        model, step = built.model().frozen(), 1e-4
        y, dy, scales = draw(built, model), draw(built, model), built.scales(model)
        weights = built.rng.standard_normal(model.state_size) / scales
        at, ahead, behind = (model.solution(y + shift * dy) for shift in (0, step, -step))
        du, (gradient, multiplier) = at.jvp(dy), at.vjp(weights, on_source=True)
        assert gaps(model, du, (ahead.u - behind.u) / (2 * step)).max() < 1e-6, str(built)
        assert abs(gradient @ dy - weights @ du) < 1e-8 * (np.abs(weights) @ np.abs(du)), str(built)
        on_y, on_u = at.hvp(multiplier)(dy, du)
        bend = (ahead.vjp(weights)[0] - behind.vjp(weights)[0]) / (2 * step)
        assert np.abs(on_y + at.vjp(on_u)[0] - bend).max() < 1e-5 * np.abs(gradient).max(), str(built)
        # Columns, of which one reads nothing, give what vectors do.
        assert np.allclose(at.vjp(np.outer(weights, [0, 2]))[0], np.outer(gradient, [0, 2]), atol=1e-7)
        assert gaps(model, at.jvp(np.outer(dy, [0, 2]))[:, 1], 2 * du).max() < 1e-7, str(built)


def test_units_do_not_change_the_posterior(built):
    prior = {built.y: rp.GaussianPrior(rp.Matern(1.5, 0.1, 0.5)), built.q: rp.Normal(0.7, 0.2)}
    built.choices["nullspace"] = True  # The pressure is measured, so its level must be stated.
    values, samples = None, []
    for odd in (False, True, True):
        built.set_units(odd)
        model = built.model()
        if values is None:
            values = _readings(model, built.measurements(np.zeros(7)), draw(built, model))
        posterior = rp.invert(model, None, built.measurements(values), prior=prior, samples=2, method="rpickle")
        samples.append(np.array([posterior.arrays(index)[0] for index in (None, 0, 1)]))
        assert np.abs(samples[-1] - samples[0]).max() < 1e-4, str(built)


def _readings(model, sets, y):
    """Synthetic values, with room for a second field where there is none."""
    located, u = locate_states(model, sets), model.solution(y).u
    values = located.operator @ u + sum(placing @ term.values(y, u) for term, placing in located.derived())
    return values if len(values) == 7 else np.insert(values, 3, np.zeros(3))
