"""What a problem keeps of the user's objects, and the members that it has."""

import firedrake as fd
import numpy as np
from problems import QUICK, diffusion

import rpickle_fd as rp


def test_a_problem_reads_its_model_and_its_prior_when_it_is_made():
    case = diffusion(size=3)
    V = case.u.function_space()
    stage, mean = fd.Constant(1.0), fd.Function(V)
    model = rp.Model(case.F, case.y, case.u, [case.bcs[0], fd.DirichletBC(V, stage, 2)])
    posed = rp.pose(model, *case.data, mean=mean)
    loss = posed.loss(np.zeros(posed.size))
    stage.assign(5.0)
    mean.assign(1.0)
    later = rp.Problem(model, posed.parameter, posed.state, 0.0)
    assert posed.loss(np.zeros(posed.size)) == loss
    assert (
        posed.model.initial_state[model.steady.fixed].max() == 1
        and later.model.initial_state[model.steady.fixed].max() == 5
    )


def test_an_expanded_problem_has_the_members_of_the_first_release():
    case = diffusion(size=3)
    problem = rp.pose(case.model, *case.data, **QUICK)
    point = problem.at(np.zeros(problem.size))
    assert problem.basis.modes[0] is problem.parameter.modes
    assert np.allclose(problem.row_weights(point.y) * case.model.steady.residual(point.y, point.u), point.residual)
