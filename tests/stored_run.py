"""One small inversion as a script, for tests that launch, kill and resume it: FOLDER SAMPLES [MODE]."""

import os
import signal
import sys

import firedrake as fd
from problems import diffusion

import rpickle_fd as rp
from rpickle_fd.inference.resuming import run_folder as run


def invert(folder, samples, ranks_a_mesh=1, **options):
    ensemble = fd.Ensemble(fd.COMM_WORLD, ranks_a_mesh)
    case = diffusion(ensemble.comm, size=4, nonlinear=True)
    return rp.invert(case.model, *case.data, samples=samples, ensemble=ensemble, out=folder, **options)


def die_after(name, count):
    """Have this rank receive SIGKILL when it has written ``count`` checkpoints with ``name`` in their path."""
    write, written = run.write_record, []

    def write_then_die(path, content):
        write(path, content)
        written.extend([path] * (name in str(path.relative_to(sys.argv[1]))))
        if len(written) == count:
            (path.parent / ".half-written.h5.partial").write_bytes(b"PK")
            os.kill(os.getpid(), signal.SIGKILL)

    run.write_record, run.SAVE_SECONDS = write_then_die, 0.0


if __name__ == "__main__":
    mode = sys.argv[3] if len(sys.argv) > 3 else ""
    if mode == "fail on one rank":
        case = diffusion(size=4)

        def forward(y, u):
            if fd.COMM_WORLD.rank == 1:
                raise ZeroDivisionError("the user's own bug")
            fd.assemble(y * fd.dx)

        rp.runtime.mpi.abort.GRACE_SECONDS = 0.5
        rp.invert(rp.Model(case.F, case.y, case.u, case.bcs, forward=forward), *case.data)
    elif ":" in mode:
        die_after(mode.split(":")[0], int(mode.split(":")[1]))
    invert(sys.argv[1], int(sys.argv[2]), 2 if mode == "split" else 1)
