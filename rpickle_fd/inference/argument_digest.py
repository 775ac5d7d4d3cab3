"""The arguments of a call as plain values, so that ranks can compare them before they do anything together."""

import dataclasses
import numbers
import os
from collections.abc import Iterator, Mapping, Sequence

import firedrake as fd
import numpy as np
import ufl
from ufl.corealg.traversal import unique_pre_traversal

from rpickle_fd.forward.models.base import ForwardModel
from rpickle_fd.forward.spaces.elements import is_real
from rpickle_fd.observations.datasets import Integral, Observations
from rpickle_fd.priors.prior import EnsemblePrior
from rpickle_fd.runtime.mpi.executor import Executor
from rpickle_fd.runtime.petsc_options import normalized_options, tao_options

#: Members that only label a message, and may differ.
LABELS = ("name", "names", "label", "provenance")


def require_same_arguments(
    executor: Executor, arguments: Mapping[str, object], models: Sequence[ForwardModel] = ()
) -> None:
    """Refuse on all ranks ``arguments`` that differ between them, however wrong they are otherwise. Collective.

    The values of fields are not compared, since gathering them is itself work that the ranks do together.
    """
    unknowns = [unknown.function for model in models for unknown in model.unknowns]

    def digests() -> dict[str, object]:
        shapes = [
            {
                "unknowns": [(unknown.name, unknown.space.size) for unknown in model.unknowns],
                "times": [state.times for state in model.states],
                "size": model.state_size,
            }
            for model in models
        ]
        named = {**arguments, "models": shapes}
        return dict(leaf for name, value in named.items() for leaf in _leaves(name, value, unknowns))

    executor.require_alike(digests)


def solver_arguments(parameters: Mapping[str, object] | None, prefix: str | None) -> dict[str, object]:
    """Return the solver's arguments by name, with the options for TAO that are in PETSc's database."""
    database = tao_options(None, prefix) if isinstance(prefix, str | None) else {}
    return {
        "solver_parameters": parameters or {},
        "options_prefix": prefix,
        "PETSc options": normalized_options(database),
    }


def _leaves(path: str, value: object, unknowns: Sequence[fd.Function]) -> Iterator[tuple[str, object]]:
    """Yield the path and the plain value of all that ``value`` holds, and the type and size of each container."""
    members = _members(value, unknowns)
    if members is None:
        yield path, _plain_value(value)
        return
    yield path, (type(value).__name__, len(members))
    for step, member in members.items():
        yield from _leaves(path + step, member, unknowns)


def _members(value: object, unknowns: Sequence[fd.Function]) -> dict[str, object] | None:
    """Return the parts of ``value``, by the index or attribute that reaches each; or None if it is not taken apart."""
    if isinstance(value, Mapping):
        return {f"[{_key(key, unknowns)}]": member for key, member in value.items()}
    if isinstance(value, list | tuple):
        return {f"[{index}]": member for index, member in enumerate(value)}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        names = [field.name for field in dataclasses.fields(value)]
    elif isinstance(value, Observations | Integral | EnsemblePrior):
        names = list(vars(value))
    else:
        return None
    return {f".{name}": getattr(value, name, None) for name in names if name not in LABELS}


def _key(key: object, unknowns: Sequence[fd.Function]) -> str:
    """Spell a dictionary's ``key`` alike on all ranks. One of the ``unknowns`` is named by its position."""
    places = [index for index, unknown in enumerate(unknowns) if unknown is key]
    return f"unknown {places[0]}" if places else repr(_plain_value(key))


def _plain_value(value: object) -> object:
    """Return ``value`` in a form that ranks can compare. Of an unknown kind of object only the type is left."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | numbers.Real):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return value
    if isinstance(value, os.PathLike):
        return os.path.abspath(value)
    if isinstance(value, ufl.Form):
        return sorted(
            (each.integral_type(), str(each.subdomain_id()), _describe_expression(each.integrand()))
            for each in value.integrals()
        )
    if isinstance(value, ufl.core.expr.Expr):
        return _describe_expression(value)
    return type(value).__name__


def _describe_expression(expression: ufl.core.expr.Expr) -> list[str]:
    """List the operators and numbers of a UFL ``expression``, without the serial numbers that UFL gives to things."""
    return sorted(_describe_node(node) for node in unique_pre_traversal(expression))


def _describe_node(node: ufl.core.expr.Expr) -> str:
    """Describe one UFL ``node``: a number by its value, a field by its element, and an operator by its type."""
    if isinstance(node, fd.Function) and not is_real(node.ufl_element()):
        return f"a Function in {node.ufl_element()}"
    if isinstance(node, fd.Function | fd.Constant):
        return " ".join(f"{number:.11g}" for number in np.ravel(node.dat.data_ro))
    if isinstance(node, ufl.constantvalue.ScalarValue):
        return f"{node.value():.11g}"
    if isinstance(node, ufl.classes.MultiIndex):
        return str([int(index) for index in node if isinstance(index, ufl.classes.FixedIndex)])
    return type(node).__name__
