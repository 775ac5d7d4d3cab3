"""What the short demos share: their flags, their synthetic truths and measurements, and their scores."""

import argparse
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure
from waves import matern_field

import rpickle_fd as rp
from rpickle_fd import plots

say = fd.PETSc.Sys.Print


def arguments(description: str | None, size: int, samples: int = 200) -> argparse.Namespace:
    """Flags with one dash, such as ``-tao_monitor``, are PETSc's."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--size", type=int, default=size, help=f"cells along a side (default: {size})")
    parser.add_argument("--samples", type=int, default=samples)
    parser.add_argument("--seed", type=int, default=0, help="of the samples")
    parser.add_argument("--out", type=Path, help="a folder for the results, VTK files and maps")
    args, others = parser.parse_known_args()
    unknown = [word for word in others if word.startswith("--")]
    if unknown:
        parser.error(f"unrecognized arguments: {' '.join(unknown)}")
    for name in vars(args):  # PETSc has read these too, and would complain at exit that nothing used them.
        del fd.PETSc.Options()[f"--{name}"]
    return args


def draw(field: fd.Function, std: float, length: Any, mean: float = 0.0, seed: int = 0, nu: float = 0.5) -> fd.Function:
    """Set ``field`` to a draw of a Matérn process with smoothness ``nu``, and one ``length`` or one for each axis.

    By default it is as rough as any prior that is tried, so intervals that are too narrow will miss it.
    """
    V = field.function_space()
    nodes = fd.Function(fd.VectorFunctionSpace(V.mesh(), V.ufl_element())).interpolate(fd.SpatialCoordinate(V.mesh()))
    points = nodes.dat.data_ro.reshape(-1, V.mesh().geometric_dimension)
    field.dat.data[:] = mean + std * matern_field(points / length, nu, 1.0, seed, waves=2000)
    return field


def measure(field: Any, points: np.ndarray, noise: float, rng: np.random.Generator, **options: Any) -> rp.Observations:
    """Synthetic measurements of a Function, with normal errors."""
    exact = np.asarray(fd.PointEvaluator(field.function_space().mesh(), points).evaluate(field))
    return rp.Observations(points, exact + noise * rng.standard_normal(exact.shape), noise, **options)


def along_the_diagonal(posterior: rp.Posterior, truth: fd.Function) -> Figure:
    """The posterior and the truth on the line from one corner of a box to the opposite one."""
    field = posterior[truth]
    points = field.space.points
    share = np.linspace(0, 1, 200)
    line = np.linspace(points.min(axis=0), points.max(axis=0), len(share))
    values = field.at(line)
    figure = Figure(figsize=(7.5, 3.6), layout="constrained")
    axis = figure.subplots()
    axis.fill_between(share, values.mean - 2 * values.std, values.mean + 2 * values.std, alpha=0.25, label="± 2 sd")
    axis.plot(share, values.mean, label="posterior mean")
    axis.plot(share, fd.PointEvaluator(field.space.mesh, line).evaluate(truth), "k--", label="truth")
    axis.set(xlabel="share of the way from corner to corner", ylabel=field.name)
    axis.legend()
    return figure


def report(
    posterior: rp.Posterior, truths: list[fd.Function], out: Path | None, points: Any = None, **scores: Any
) -> None:
    """Print the diagnostics and how each unknown, which still holds its true value, was recovered. Write the maps."""
    say(posterior)
    for truth in truths:
        field = posterior[truth]
        if truth.ufl_element().family() == "Real":
            say(f"{field.name}: {float(field.mean):.4g} ± {float(field.std):.2g} (true: {float(truth):.4g})")
            continue
        say(f"{field.name}: {field.score(truth)}")
        scores["posterior" if truth is truths[0] else field.name] = asdict(field.score(truth))
        if out is not None and (posterior.ensemble is None or posterior.ensemble.ensemble_comm.rank == 0):
            fd.VTKFile(str(out / f"{field.name}.pvd"), comm=field.space.comm).write(field.mean, field.std, truth)
        if out is not None:
            plane = field.space.mesh.geometric_dimension == 2
            figure = plots.maps(field, truth, points=points) if plane else along_the_diagonal(posterior, truth)
            plots.save(figure, out / f"{field.name}.png")
    if out is not None and fd.COMM_WORLD.rank == 0:
        summary = json.loads((out / "summary.json").read_text())
        (out / "summary.json").write_text(json.dumps(summary | {"metrics": scores}, indent=2) + "\n")


def compare(posterior: rp.Posterior, truth: fd.Function, data: rp.Observations, out: Path | None) -> None:
    """:func:`report`, beside kriging of the parameter's data alone."""
    space = posterior.parameter.space
    kriged = rp.condition(space, rp.fit_prior(space, data), data)
    exact = space.gather(truth)
    error = kriged.mean - exact
    kriging = {
        "relative_l2": float(np.linalg.norm(error) / np.linalg.norm(exact)),
        "coverage": float(np.mean(error**2 <= 4 * kriged.variance)),
    }
    report(posterior, [truth], out, data.points, kriging=kriging)
    say("kriging: relative l2 error {relative_l2:.4g}, coverage {coverage:.1%}".format(**kriging))
