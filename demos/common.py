"""What the short demos share: their flags, their synthetic measurements, and their comparison with kriging."""

import argparse
from dataclasses import asdict
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

import rpickle_fd as rp
from rpickle_fd import plots
from rpickle_fd.console import parse, say
from rpickle_fd.files.tables import write_summary
from rpickle_fd.posterior.metrics import metrics


def arguments(description: str | None, size: int) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--size", type=int, default=size, help=f"cells along a side (default: {size})")
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="a folder for the results, VTK files and maps")
    return parse(parser)


def measure(field: Any, points: np.ndarray, noise: float, rng: np.random.Generator, **options: Any) -> rp.Observations:
    """Synthetic measurements of a Function, with normal errors."""
    exact = np.asarray(fd.PointEvaluator(field.function_space().mesh(), points).evaluate(field))
    return rp.Observations(points, exact + noise * rng.standard_normal(exact.shape), noise, **options)


def compare(posterior: rp.Posterior, truth: fd.Function, data: rp.Observations, out: Path | None) -> None:
    """Print the errors of the posterior and of kriging the parameter's data alone, and write the figures."""
    space = posterior.parameter.space
    kriged = rp.condition(space, rp.fit_prior(space, data), data)
    scores = {
        "kriging": metrics(space.gather(truth), kriged.mean, np.sqrt(kriged.variance)),
        "posterior": posterior.parameter.score(truth),
    }
    say(posterior)
    for name, score in scores.items():
        say(f"{name + ':':<11}{score}")
    if out is not None:
        write_summary(posterior, out, {"metrics": {name: asdict(score) for name, score in scores.items()}})
        if posterior.ensemble is None or posterior.ensemble.ensemble_comm.rank == 0:
            field = posterior.parameter
            fd.VTKFile(str(out / "parameter.pvd"), comm=space.comm).write(field.mean, field.std, truth)
        if space.mesh.geometric_dimension == 2:
            plots.save(plots.maps(posterior.parameter, truth, points=data.points), out / "parameter.png")
