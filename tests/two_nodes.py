"""What two ranks do as if each had a node of its own: FOLDER."""

import json
import sys

import firedrake as fd
from mpi4py import MPI
from problems import diffusion

import rpickle_fd as rp
from rpickle_fd.runtime.mpi.executor import Executor

world = fd.COMM_WORLD
MPI.Get_processor_name = lambda: f"node {world.rank}"

ensemble = fd.Ensemble(world, 1)
members, split = diffusion(ensemble.comm, size=4, nonlinear=True), diffusion(size=4, nonlinear=True)
shared = rp.invert(members.model, *members.data, samples=6, ensemble=ensemble)
rp.save(together := rp.invert(split.model, *split.data, samples=6), sys.argv[1])
assert abs(shared.coefficients - together.coefficients).max() < 1e-4

mine = []
Executor(world).each(mine.append, range(21))
fd.PETSc.Sys.Print(json.dumps(world.allgather(mine)))
