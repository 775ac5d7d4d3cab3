"""PETSc options for TAO, SLEPc and SNES that leave the user's options database as it was."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from firedrake.petsc import PETSc
from petsctools import flatten_parameters

#: Options with one of these in their name only print.
REPORTING_WORDS = ("monitor", "view", "converged_reason")


@contextmanager
def inserted_options(parameters: Mapping[str, Any] | None, prefix: str | None) -> Iterator[str]:
    """Insert ``parameters`` in PETSc's options database temporarily, and yield the prefix to read them under.

    As in Firedrake, an option from the command line takes precedence over one from ``parameters``.
    """
    prefix = prefix or ""
    if prefix and not prefix.endswith("_"):
        prefix += "_"
    database = PETSc.Options(prefix or None)
    added = {key: value for key, value in flatten_parameters(dict(parameters or {})).items() if key not in database}
    try:
        for key, value in added.items():
            database[key] = value
        yield prefix
    finally:
        for key in added:
            del database[key]


def forward_solver_options(parameters: Mapping[str, Any] | None, prefix: str | None) -> dict[str, Any]:
    """Return the user's options for forward solves, from ``parameters`` and the command line."""
    prefixed = PETSc.Options(prefix if prefix.endswith("_") else prefix + "_").getAll() if prefix else {}
    return split_parameters({**flatten_parameters(dict(parameters or {})), **prefixed})[1]


def tao_options(parameters: Mapping[str, Any] | None, prefix: str | None) -> dict[str, Any]:
    """Return the user's options for TAO, from ``parameters`` and the command line."""
    with inserted_options(parameters, prefix) as used:
        return {key: value for key, value in PETSc.Options(used or None).getAll().items() if key.startswith("tao_")}


def normalized_options(options: Mapping[str, Any]) -> dict[str, float | str]:
    """Return the ``options`` that can change a result, with values normalized so that equal options compare equal."""

    def normalized(value: object) -> float | str:
        text = "true" if value is None or value == "" else str(value).lower()
        try:
            return float(text) if math.isfinite(float(text)) else text
        except ValueError:
            return text

    return {
        key: normalized(value) for key, value in options.items() if not any(word in key for word in REPORTING_WORDS)
    }


def split_parameters(parameters: Mapping[str, Any] | None) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the options of TAO and SLEPc, and then the options of the forward solver."""
    flat = flatten_parameters(dict(parameters or {}))
    inverse = {key: value for key, value in flat.items() if key.startswith(("tao_", "eps_", "st_", "bv_", "ds_"))}
    return inverse, {key: value for key, value in flat.items() if key not in inverse}


@contextmanager
def no_new_options() -> Iterator[None]:
    """Remove on exit the options added inside the context. ``CheckpointFile`` leaves a copy of each ``--flag``."""
    database = PETSc.Options()
    before = set(database.getAll())
    try:
        yield
    finally:
        for key in set(database.getAll()) - before:
            del database[f"-{key}"]
