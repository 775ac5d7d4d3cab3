"""Infers an aquifer's transmissivity and head, with their uncertainty, from its outline and its wells."""

import argparse
import io
import itertools
import shutil
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import TypeVar

from mpi4py import MPI

from rpickle_fd import InputError, InversionWarning
from rpickle_fd.groundwater.checks.conflicts import check_conflicts
from rpickle_fd.groundwater.checks.plausibility import check_plausibility
from rpickle_fd.groundwater.formatting import count_text, number_text
from rpickle_fd.groundwater.inputs.notices import Notice
from rpickle_fd.groundwater.inputs.schema import ValueFile
from rpickle_fd.groundwater.report.figures import render_figures, site_figure
from rpickle_fd.groundwater.site.inverse_problem import SiteInversion
from rpickle_fd.groundwater.site.site import StudySite, read_site
from rpickle_fd.groundwater.site.summary import summary
from rpickle_fd.tools import (
    Executor,
    check_inputs,
    estimate_cost,
    exit_on_error,
    parse_arguments,
    print_once,
    require_memory,
    write_atomically,
)
from .forward import read_field, run_forward
from .outputs import foreign_files, write_outputs
from .run import errors_in_site_terms, run_site

EXAMPLE = Path(__file__).parents[1] / "site" / "example"
GIS_EXAMPLE = EXAMPLE.with_name("example_gis")
Result = TypeVar("Result")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command with these ``arguments``, or with those of the process."""
    parser = argparse.ArgumentParser(prog="rpickle-fd", description=__doc__)
    parser.add_argument("--version", action="version", version=version("rpickle_fd"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    example = commands.add_parser("example", help="write the example aquifer as a site to copy from")
    example.add_argument("folder", type=Path, metavar="DIR")
    example.add_argument("--gis", action="store_true", help="as an outline in degrees, and not as a Gmsh mesh")
    example.set_defaults(command=_example)

    check = commands.add_parser("check", help="validate a site, draw it, and estimate time and memory")
    check.add_argument("site", type=Path, help="the site file")
    check.add_argument("--figure", type=Path, help="where to draw it (default: NAME-check.png beside the site file)")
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
    args = parse_arguments(parser, arguments)
    with exit_on_error():
        args.command(args)


def _example(args: argparse.Namespace) -> None:
    """Run the command ``example``."""
    source = GIS_EXAMPLE if args.gis else EXAMPLE

    def copy() -> None:
        files = {args.folder / path.name: path.read_bytes() for path in sorted(source.iterdir())}
        for path, content in files.items():
            if path.exists() and not (path.is_file() and path.read_bytes() == content):
                raise InputError(f"{path} exists and differs from the example's: choose another folder")
        for path, content in files.items():
            write_atomically(path, content)

    _on_root(copy)
    site = args.folder / "site.toml"
    print_once(f"Wrote a synthetic aquifer. Next:\n  rpickle-fd check {site}\n  rpickle-fd run {site} --out results")


def _check(args: argparse.Namespace) -> None:
    """Run the command ``check``."""
    site, estimate = _load(args.site, None, args.site.parent)
    drawing = _on_root(lambda: _draw(site, args.figure))
    _check_flow(site, f"\nThe site is drawn in {drawing}")
    caveat = f", but see {count_text(len(site.notices.warnings), 'warning')}" if site.notices.warnings else ""
    print_once(f"{estimate}\nThe site is valid{caveat}. It is drawn in {drawing}")


def _draw(site: StudySite, path: Path | None) -> Path:
    """Draw the site in ``path``, or else beside the site file under a free name, and return the figure's path."""
    inputs = site.domain.inputs
    if path is None:
        names = (f"{site.path.stem}-check{f'-{number}' * (number > 1)}.png" for number in itertools.count(1))
        path = site.path.with_name(next(name for name in names if not foreign_files(site.path.parent, [name], inputs)))
    write_outputs(path.parent, render_figures({path.name: site_figure(site)}), inputs)
    return path


def _forward(args: argparse.Namespace) -> None:
    """Run the command ``forward``."""
    site = _on_root(lambda: read_site(args.site, to_invert=False))
    _describe(site)
    field = ValueFile.model_construct(file=args.field, attribute=args.attribute, layer=args.layer, unit=args.unit)
    lines = _on_root(lambda: run_forward(site, read_field(site, field, args.log), args.out))
    print_once("\n".join([*lines, f"The results are in {args.out}"]))


def _run(args: argparse.Namespace) -> None:
    """Run the command ``run``. A run that is resumed was accepted before, so it needs no --force."""
    if args.samples is not None and args.samples < 1:
        raise InputError(f"--samples must be a whole number of at least 1, not {args.samples}")
    site, _ = _load(args.site, args.samples, args.out)
    force = args.force or (args.out / "checkpoint").is_dir()
    _check_flow(site, "\nIf the site is right as it is, run it with --force", force)
    verdict = run_site(site, args.out, args.samples or site.file.samples)
    lines = [*verdict.findings, *verdict.accuracy, *(f"Warning: {each}" for each in verdict.warnings), verdict.line]
    print_once("\n".join([*lines, f"Open {args.out / 'report.html'}"]))


def _on_root(work: Callable[[], Result]) -> Result:
    """Run ``work`` on the first rank, and give every rank its result or its error."""
    return Executor(MPI.COMM_WORLD).on_root(work)


def _load(path: Path, samples: int | None, out: Path) -> tuple[StudySite, str]:
    """Read and describe a site, and return it with a sentence on the time and memory of its run.

    The site is refused if the memory, or the disk of the folder ``out``, is too small.
    """
    site = _on_root(lambda: read_site(path))
    count, cells = samples or site.file.samples, len(site.grid.cells)
    sizes = cells, cells if site.grid.quadrilateral else len(site.grid.points), len(site.wells.names), count
    seconds, rank_bytes = _on_root(lambda: estimate_cost(*sizes, site.settings, site.file.method))
    require_memory(rank_bytes, MPI.COMM_WORLD, f"{site.path}: the run", "use fewer ranks or cells")
    _on_root(lambda: _require_disk(site, count, out))
    _describe(site)
    return site, (
        f"Estimate for {count} samples: about {max(seconds / 60, 1):.0f} min on one core, less under mpiexec, "
        f"and {rank_bytes / 1e9:.1f} GB of memory for each rank."
    )


def _require_disk(site: StudySite, samples: int, out: Path) -> None:
    """Refuse a run that the disk of ``out`` cannot hold, at one number for each cell of each sample."""
    needed = 8 * samples * len(site.grid.cells)
    free = shutil.disk_usage(next(each for each in (out.absolute(), *out.absolute().parents) if each.exists())).free
    if needed > free:
        raise InputError(
            f"{site.path}: {samples} samples need over {number_text(needed / 1e9)} GB, and the disk of {out} has "
            f"{number_text(free / 1e9)} GB free: ask for fewer samples"
        )


def _describe(site: StudySite) -> None:
    """Print what was read of the site, and give the warnings about it."""
    check_conflicts(site)
    print_once("\n".join(summary(site)))
    _warn(site.notices.warnings)


def _warn(texts: Iterable[str]) -> None:
    """Give each of the warnings once, however many ranks there are."""
    for text in texts if MPI.COMM_WORLD.rank == 0 else ():
        warnings.warn(text, InversionWarning, stacklevel=2)


def _check_flow(site: StudySite, advice: str, force: bool = False) -> None:
    """Run the checks that need the flow itself.

    A fatal notice ends the command with the ``advice``, unless the user would ``force`` the run.
    """

    def check() -> list[Notice]:
        with errors_in_site_terms(site):
            inversion = SiteInversion(site, MPI.COMM_SELF)
            check_inputs(inversion.model, *inversion.data, inversion.prior, inversion.settings)
        return check_plausibility(inversion)

    notices = _on_root(check)
    for notice in notices:
        if notice.level == "fatal" and not force:
            raise InputError(notice.text + advice)
    site.notices.extend(notices)
    _warn(map(str, notices))
