"""Priors and noise that are not Gaussian, and averaged hyperparameters, in every kind of model and on several ranks."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx
from problems import diffusion, require_distribution, sampled_values, slow
from scipy import stats
from scipy.special import logsumexp

import rpickle_fd as rp

TIMES = np.arange(4.0)


def decay(kind):
    """Implicit Euler for u' = −rate u from u = 10, whose state after n steps is 10 / (1 + rate)ⁿ."""
    mesh = fd.UnitIntervalMesh(2)
    V = fd.FunctionSpace(mesh, "DG", 0)
    rate, u, old = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=1.0), fd.Function(V), fd.Function(V).assign(10)
    F = (u - old + rate * u) * fd.TestFunction(V) * dx

    def program(rate):
        old.assign(10)
        for _ in TIMES[1:]:
            fd.solve(F == 0, u)
            old.assign(u)
            yield u

    if kind == "simulation":
        return rp.Simulation(program, rate, TIMES[1:])
    evolution = rp.Evolution(F, rate, u, previous=old, times=TIMES)
    if kind == "evolution":
        return evolution
    w = fd.Function(V)
    return [rp.Model((w - 2 * rate) * fd.TestFunction(V) * dx, rate, w), evolution]


@pytest.mark.parametrize("kind", ["evolution", slow("simulation"), slow("experiments")])
def test_each_kind_of_model_has_the_posterior_of_quadrature(kind):
    prior, scale = stats.gamma(2), stats.lognorm(0.5, scale=0.3)
    data = rp.Observations(
        [0.25] * 3, [6.0, 2.0, 1.5], rp.noise.LogNormal(scale), times=TIMES[1:], censored=["", "", "<"]
    )
    rates, scales = np.linspace(0.01, 8, 1600), np.linspace(0.02, 2.5, 400)[:, None]
    errors = [np.log(value * (1 + rates) ** steps / 10) for steps, value in enumerate(data.values, start=1)]
    joint = prior.logpdf(rates) + scale.logpdf(scales) + stats.norm.logcdf(errors[2], scale=scales)
    joint += sum(stats.norm.logpdf(error, scale=scales) for error in errors[:2])
    if kind == "experiments":
        data = [rp.Observations([0.25], [0], rp.noise.Poisson()), data]
        joint += stats.poisson.logpmf(0, 2 * rates)
    posterior = rp.invert(decay(kind), state_data=data, prior=prior, samples=150)
    require_distribution(sampled_values(posterior.parameter), rates, logsumexp(joint, axis=0))
    require_distribution(*posterior.hyperparameters.values(), scales.ravel(), logsumexp(joint, axis=1))


PRIORS = {
    "open": None,
    "copula": rp.CopulaPrior(rp.Matern(1.5, 1, 0.4), stats.uniform(-1, 2)),
    "facies": rp.FaciesPrior(rp.Matern(1.5, 1, 0.4), [-0.5, 0.5], [0.5, 0.5]),
    "hyperprior": rp.GaussianPrior(rp.Matern(1.5, stats.lognorm(1, scale=0.3), 0.4)),
}


@pytest.mark.parallel(2)
@pytest.mark.parametrize("name", ["open", slow("copula"), slow("facies"), slow("hyperprior")])
def test_the_samples_do_not_depend_on_the_ranks(name):
    def inverted(comm, **options):
        case = diffusion(comm, size=3)
        direct, heads = case.data
        heads = rp.Observations(heads.points, heads.values, rp.noise.StudentT(stats.halfnorm(scale=0.1), dof=4))
        options |= {"prior": PRIORS[name], "samples": 4, "method_options": {"moves": 1}}
        posterior = rp.invert(case.model, None if PRIORS[name] else direct, heads, **options)
        return np.column_stack([sampled_values(posterior.parameter), *posterior.hyperparameters.values()])

    alone, ensemble = inverted(fd.COMM_SELF), fd.Ensemble(fd.COMM_WORLD, 1)
    assert np.allclose(inverted(ensemble.comm, ensemble=ensemble), alone, atol=1e-3)
    assert np.allclose(inverted(fd.COMM_WORLD), alone, atol=1e-3)
