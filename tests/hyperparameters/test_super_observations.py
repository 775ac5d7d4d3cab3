"""The super-observations that stand for dense data while the hyperparameters are estimated."""

import firedrake as fd
import numpy as np
import pytest
from problems import source_problem

import rpickle_fd as rp
from rpickle_fd.hyperparameters.super_observations import SuperObservations
from rpickle_fd.observations.locating import locate
from rpickle_fd.observations.observation_set import ObservationSet


def test_every_one_of_dense_data_is_in_a_super_observation():
    case = source_problem(fd.UnitIntervalMesh(60), 3000, 0.01)
    none, data = locate(case.model.parameter_space, None), locate(case.model.state_space, case.data)
    superobs = SuperObservations.of(ObservationSet.grouped(none, data, False, []), 61, data.noise)
    assert superobs.weights.shape[0] <= 700 and sorted(superobs.weights.indices) == list(range(3000))
    boastful = rp.Observations(case.data.points, case.data.values, 0.004)
    posterior = rp.invert(case.model, None, boastful, mean=0.0, variance=1.0, samples=30)
    assert np.hypot(0.004, posterior.settings["state_scatter"][0]) == pytest.approx(0.01, rel=0.1)
    assert posterior.problem.rows == 3000 and posterior.parameter.score(case.truth).coverage > 0.9
