"""Synthetic problems with what real data bring: layers, wild values, and errors that neighbours share."""

import zlib
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np
from other_pdes import PDES, OtherProblem
from waves import matern_field

import rpickle_fd as rp

DEVIATION = 0.7
#: The share of the values that are wild, and the least and the most that they are off by, in their own spread.
WILD, WILD_SIZES = 0.05, (0.5, 3.0)


@dataclass(frozen=True)
class Troubled:
    """``problem`` is as a user would give it. ``informed`` has no wild values, and is told of shared errors."""

    problem: OtherProblem
    informed: OtherProblem
    true_prior: rp.GaussianPrior
    wild: list[str]


def troubled(pde: str, number: int, layers: bool = False, wild: bool = False, smooth: bool = False) -> Troubled:
    """25 values of the parameter, and the state at 100 points; with ``smooth`` errors, at 20 × 20 pixels."""
    seed = zlib.crc32(f"{pde} {number} {layers} {wild} {smooth}".encode())
    rng = np.random.default_rng(seed + 1)
    mesh = fd.UnitSquareMesh(30, 30, comm=fd.COMM_SELF)
    y = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    F, u, bcs = PDES[pde](mesh, y)
    model = rp.Model(F, y, u, bcs)

    angle = rng.uniform(0, np.pi)
    axes = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    kernel = rp.Matern(1.5, DEVIATION**2, (0.8, 0.1) if layers else (0.3, 0.3), axes)
    truth = 1 + DEVIATION * matern_field(model.parameter_space.points @ axes / kernel.length, 1.5, 1.0, seed)
    wells = rng.random((25, 2))
    at_wells = _read(model.parameter_space.function(truth), wells)
    direct = rp.Observations(wells, at_wells + 0.05 * rng.standard_normal(25), 0.05)

    line = np.linspace(0.03, 0.97, 20)
    points = np.array([(a, b) for a in line for b in line]) if smooth else rng.random((100, 2))
    exact = _read(model.state_space.function(model.solve(truth)), points)
    noise = 0.005 * exact.std()
    values = exact + noise * rng.standard_normal(exact.shape)
    covariance = None
    stated = noise
    if smooth:
        covariance = rp.Matern(1.5, (5 * noise) ** 2, 0.12)
        fields = [matern_field(points, 1.5, 0.12, seed + 2 + k) for k in range(exact.size // len(points))]
        values += 5 * noise * np.column_stack(fields).reshape(exact.shape)
        stated = np.hypot(noise, 5 * noise)
    informed = OtherProblem(model, truth, direct, rp.Observations(points, values, noise, covariance=covariance))

    rows = rng.permutation(len(points))[: round(WILD * len(points)) * wild]
    misses = rng.choice([-1, 1], len(rows)) * rng.uniform(*WILD_SIZES, len(rows)) * exact.std()
    values = (values.T + np.bincount(rows, misses, len(points))).T
    problem = replace(informed, state_data=rp.Observations(points, values, stated))
    return Troubled(problem, informed, rp.GaussianPrior(kernel, 1.0), [f"point {row}" for row in rows])


def _read(function: Any, points: np.ndarray) -> np.ndarray:
    return fd.PointEvaluator(function.function_space().mesh(), points).evaluate(function)
