"""What a problem keeps of the user's objects, and the members that it has."""

import firedrake as fd
import numpy as np
from problems import diffusion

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
    later = rp.pose(model, *case.data, mean=mean)
    assert posed.loss(np.zeros(posed.size)) == loss
    assert posed.model.initial_state.max() == 1 and later.model.initial_state.max() == 5
