"""The versions of Firedrake whose private names this package uses, and the error on any other."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import PackageNotFoundError, version

#: Each distribution, and the release of it that is supported.
SUPPORTED = {"firedrake": "2026.10", "pyadjoint-ad": "2026.10"}
_MODULES = ("firedrake", "pyop2", "pyadjoint", "ufl", "finat", "petsctools")


class UnsupportedFiredrakeError(ImportError):
    """The installed Firedrake lacks a name that this package uses."""


def installed_version(distribution: str) -> str:
    try:
        return version(distribution)
    except PackageNotFoundError:
        return "unknown"


@contextmanager
def using_firedrake_internals() -> Iterator[None]:
    """Inside, a missing name of Firedrake's raises an error that names the supported versions. Also a decorator."""
    try:
        yield
    except (ImportError, AttributeError, KeyError) as error:
        if isinstance(error, ImportError) and (error.name or "").partition(".")[0] not in _MODULES:
            raise
        supported = " with ".join(f"{name} {release}" for name, release in SUPPORTED.items())
        installed = " with ".join(f"{name} {installed_version(name)}" for name in SUPPORTED)
        raise UnsupportedFiredrakeError(
            f"rpickle_fd supports the releases {supported}. This is {installed}, which lacks a name that it uses "
            f"({error}). Install those releases and no development branch, or run 'make env' in a checkout of "
            "rpickle_fd, which does that"
        ) from error
