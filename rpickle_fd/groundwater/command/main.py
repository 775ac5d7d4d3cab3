"""Infers an aquifer's transmissivity and head, with their uncertainty, from its outline and its wells."""

import argparse
import io
import itertools
import shutil
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from mpi4py import MPI

from rpickle_fd import plots
from rpickle_fd.groundwater.checks.conflicts import find_conflicts
from rpickle_fd.groundwater.checks.plausibility import Doubt, check_plausibility
from rpickle_fd.groundwater.formatting import count_text, number_text
from rpickle_fd.groundwater.report.figures import ignore_missing_glyphs, site_figure
from rpickle_fd.groundwater.site.inverse_problem import pose_site
from rpickle_fd.groundwater.site.site import StudySite, read_site
from rpickle_fd.groundwater.site.summary import summary
from rpickle_fd.inversion import checked_inputs
from rpickle_fd.runtime.console import parse, plain_errors, say
from rpickle_fd.runtime.errors import InputError, require_count, warn
from rpickle_fd.runtime.memory import require_memory
from rpickle_fd.runtime.mpi.executor import Executor
from rpickle_fd.storage.archive import write_atomically
from .forward import read_field, run_forward
from .outputs import foreign_files, write_outputs
from .run import errors_in_site_terms, run_site
from .run_estimate import RunEstimate, estimate_run

EXAMPLE = Path(__file__).parents[1] / "site" / "example"
GIS_EXAMPLE = EXAMPLE.with_name("example_gis")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="rpickle-fd", description=__doc__)
    parser.add_argument("--version", action="version", version=version("rpickle_fd"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    example = commands.add_parser("example", help="write the example aquifer as a site to copy from")
    example.add_argument("folder", type=Path, metavar="DIR")
    example.add_argument("--gis", action="store_true", help="as an outline in degrees, and not as a Gmsh mesh")
    example.set_defaults(command=_example)

    check = commands.add_parser("check", help="validate a site, draw it, and estimate time and memory")
    check.add_argument("site", type=Path, help="the site file")
    check.add_argument(
        "--figure", type=Path, help="where to draw it (default: beside the site file, as NAME-check.png)"
    )
    check.set_defaults(command=_check)

    forward = commands.add_parser("forward", help="compute the heads and the water budget for a given field")
    forward.add_argument("site", type=Path, help="the site file")
    forward.add_argument(
        "--field",
        required=True,
        metavar="VALUE",
        help="the transmissivity, or the conductivity if the site has a base or thickness: a number, a raster, a file "
        "of points or polygons, or a .txt file with a number for each cell",
    )
    forward.add_argument("--attribute", metavar="NAME", help="the attribute or column of that file that has it")
    forward.add_argument("--layer", metavar="NAME", help="its layer, if it has several")
    forward.add_argument("--unit", help="the unit of that file's numbers, if it is not the site's or the one it states")
    forward.add_argument("--log", action="store_true", help="the field is given as its natural log")
    forward.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    forward.set_defaults(command=_forward)

    run = commands.add_parser("run", help="invert a site, or resume or extend its run; works under mpiexec")
    run.add_argument("site", type=Path, help="the site file")
    run.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    run.add_argument("--samples", type=int, metavar="N", help="how many samples (default: as in the site file)")
    run.add_argument("--force", action="store_true", help="run even if the heads seem impossible for this site")
    run.set_defaults(command=_run)

    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.encoding.lower().startswith("utf"):
        sys.stdout.reconfigure(errors="backslashreplace")  # As on stderr, for names that the locale cannot spell.
    args = parse(parser, arguments)
    with plain_errors():
        args.command(args)


def _example(args: argparse.Namespace) -> None:
    source = GIS_EXAMPLE if args.gis else EXAMPLE

    def copy() -> None:
        files = {args.folder / path.name: path.read_bytes() for path in sorted(source.iterdir())}
        for path, content in files.items():
            if path.exists() and not (path.is_file() and path.read_bytes() == content):
                raise InputError(f"{path} exists and differs from the example's: choose another folder")
        for path, content in files.items():
            write_atomically(path, content)

    Executor(MPI.COMM_WORLD).on_root(copy)
    site = args.folder / "site.toml"
    say(f"Wrote a synthetic aquifer. Next:\n  rpickle-fd check {site}\n  rpickle-fd run {site} --out results")


def _check(args: argparse.Namespace) -> None:
    site, forecast = _load(args.site, None, args.site.parent)
    drawing = Executor(MPI.COMM_WORLD).on_root(lambda: _draw(site, args.figure))
    _examine(site, f"\nThe site is drawn in {drawing}")
    minutes = max(forecast.seconds / 60, 1)
    say(
        f"Estimate for {site.samples} samples: about {minutes:.0f} min on one core, less under mpiexec, "
        f"and {forecast.rank_bytes / 1e9:.1f} GB of memory for each rank."
    )
    caveat = f", but see {count_text(len(site.notes), 'warning')}" if site.notes else ""
    say(f"The site is valid{caveat}. It is drawn in {drawing}")


def _draw(site: StudySite, path: Path | None) -> Path:
    """Draw the site in ``path``, or else beside the site file, under the first name that is not another file's."""
    inputs = site.domain.inputs
    if path is None:
        names = (f"{site.path.stem}-check{f'-{number}' * (number > 1)}.png" for number in itertools.count(1))
        path = site.path.with_name(next(name for name in names if not foreign_files(site.path.parent, [name], inputs)))
    with ignore_missing_glyphs():
        write_outputs(path.parent, {path.name: plots.rendered(site_figure(site), path)}, inputs)
    return path


def _forward(args: argparse.Namespace) -> None:
    executor = Executor(MPI.COMM_WORLD)
    site = executor.on_root(lambda: read_site(args.site, to_invert=False))
    _describe(site)
    choice = {key: value for key in ("attribute", "layer", "unit") if (value := getattr(args, key))}
    lines = executor.on_root(lambda: run_forward(site, read_field(site, args.field, choice, args.log), args.out))
    say("\n".join([*lines, f"The results are in {args.out}"]))


def _run(args: argparse.Namespace) -> None:
    site, _ = _load(args.site, args.samples, args.out)
    _examine(
        site, "\nIf the site is right as it is, run it with --force", args.force or (args.out / "checkpoint").is_dir()
    )
    verdict = run_site(site, args.out, args.samples or site.samples)
    say(
        "\n".join(
            [
                *verdict.findings,
                *verdict.accuracy,
                *(f"Warning: {warning}" for warning in verdict.warnings),
                verdict.line,
            ]
        )
    )
    say(f"Open {args.out / 'report.html'}")


def _load(path: Path, samples: int | None, out: Path) -> tuple[StudySite, RunEstimate]:
    """Read and describe a site, and refuse it if the memory, or the disk of the folder ``out``, is too small."""
    world = MPI.COMM_WORLD
    if samples is not None:
        require_count("--samples", samples)
    executor = Executor(world)
    site = executor.on_root(lambda: read_site(path))
    forecast = executor.on_root(lambda: estimate_run(site, samples or site.samples))
    require_memory(forecast.rank_bytes, world, f"{site.path}: the run", "use fewer ranks or cells")
    executor.on_root(lambda: _require_disk(site, samples or site.samples, out))
    _describe(site)
    return site, forecast


def _require_disk(site: StudySite, samples: int, out: Path) -> None:
    """The results hold at least a number for each cell of each sample."""
    needed = 8 * samples * len(site.aquifer.grid.cells)
    free = shutil.disk_usage(next(each for each in (out.absolute(), *out.absolute().parents) if each.exists())).free
    if needed > free:
        raise InputError(
            f"{site.path}: {samples} samples need over {number_text(needed / 1e9)} GB, and the disk of {out} has "
            f"{number_text(free / 1e9)} GB free: ask for fewer samples"
        )


def _describe(site: StudySite) -> None:
    site.notes.extend(find_conflicts(site))
    say("\n".join(summary(site)))
    for note in site.notes:
        warn(note, MPI.COMM_WORLD)


def _examine(site: StudySite, advice: str, force: bool = False) -> None:
    """The checks that need the flow itself. A doubt that does not end the command joins the site's notes."""

    def examine() -> list[Doubt]:
        with errors_in_site_terms(site):
            inversion = pose_site(site, MPI.COMM_SELF)
            checked_inputs(inversion.model, *inversion.data, inversion.settings, prior=inversion.prior)
        return check_plausibility(inversion)

    for doubt in Executor(MPI.COMM_WORLD).on_root(examine):
        if doubt.fatal and not force:
            raise InputError(doubt.message + advice)
        site.notes.append(doubt.message)
        warn(doubt.message, MPI.COMM_WORLD)
