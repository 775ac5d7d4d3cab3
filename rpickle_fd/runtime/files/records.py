"""Turns objects into JSON and named arrays, and back. Unlike a pickle, a record runs no code when it is read.

A record holds plain values, lists, tuples, dictionaries, slices, arrays, sparse matrices and :func:`storable`
dataclasses. Other objects, such as a model or a UFL form, are *external*: a record has only their place in a list, and
its reader supplies that list.
"""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar
from urllib.parse import quote

import numpy as np
import scipy.sparse as sp

from rpickle_fd.runtime.arrays import Array

#: The key under which a JSON object names the type that it stands for.
TYPE = "$type"

Class = TypeVar("Class", bound=type)

_classes: dict[str, type] = {}
_tags: dict[type, str] = {}


def storable(tag: str) -> Callable[[Class], Class]:
    """Let records hold a dataclass. The ``tag`` and the names of the fields become part of the file format."""

    def register(cls: Class) -> Class:
        _classes[tag] = cls
        _tags[cls] = tag
        return cls

    return register


def is_storable(value: object) -> bool:
    """Return whether the class of ``value`` is itself :func:`storable`. A subclass need not be."""
    return type(value) in _tags


@dataclass(frozen=True)
class Record:
    """A JSON ``tree`` whose array nodes are keys of ``arrays``."""

    tree: Any
    arrays: dict[str, Any]


def encode(value: Any, external: Sequence[object] = ()) -> Record:
    """Return the record of ``value``. It shares its arrays with ``value``, and holds each of them once."""
    arrays: dict[str, Array] = {}
    array_paths: dict[int, str] = {}
    external_places = {id(each): place for place, each in enumerate(external)}

    def members(items: dict[str, Any], path: str) -> dict[str, Any]:
        return {name: node(item, f"{path}/{quote(name, safe='')}") for name, item in items.items()}

    def node(value: Any, path: str) -> Any:
        if value is None or isinstance(value, str | int | float | np.generic):
            return value.item() if isinstance(value, np.generic) else value
        if id(value) in external_places:
            return {TYPE: "external", "place": external_places[id(value)]}
        if isinstance(value, list):
            return [node(item, f"{path}/{index}") for index, item in enumerate(value)]
        if isinstance(value, dict) and all(isinstance(key, str) and key != TYPE for key in value):
            return members(value, path)
        if isinstance(value, np.ndarray) and value.dtype != object:
            is_transposed = np.isfortran(value)  # The order in memory affects the rounding of products.
            if id(value) not in array_paths:
                array_paths[id(value)] = path
                arrays[path] = value.T if is_transposed else value
            return {TYPE: "transposed" if is_transposed else "array", "path": array_paths[id(value)]}
        tag, items = _taken_apart(value)
        return {TYPE: tag, **members(items, path)}

    return Record(node(value, ""), arrays)


def decode(record: Record, external: Callable[[int], object] = lambda place: None) -> Any:
    """Return the value of a ``record``. ``external`` gives the external object at a place of the writer's list."""

    def value(node: Any) -> Any:
        if isinstance(node, list):
            return [value(item) for item in node]
        if not isinstance(node, dict):
            return node
        items = {name: value(item) for name, item in node.items()}
        tag = items.pop(TYPE, None)
        if tag == "array":
            return record.arrays[items["path"]]
        if tag == "transposed":
            return record.arrays[items["path"]].T
        if tag == "external":
            return external(items["place"])
        return items if tag is None else _put_together(tag, items)

    return value(record.tree)


def plain(value: Any) -> Any:
    """Return a NumPy scalar or array as Python numbers. This is the ``default`` for ``json.dumps``."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} cannot be stored")


def _taken_apart(value: Any) -> tuple[str, dict[str, Any]]:
    """Return the tag of a compound ``value``, and its parts by name."""
    if is_storable(value):
        return _tags[type(value)], {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, tuple):
        return "tuple", {"items": list(value)}
    if isinstance(value, dict):
        return "dict", {"keys": list(value), "values": list(value.values())}
    if isinstance(value, slice):
        return "slice", {"bounds": [value.start, value.stop, value.step]}
    if sp.issparse(value):
        rows = value.tocsr()
        return "csr", {"data": rows.data, "indices": rows.indices, "indptr": rows.indptr, "shape": list(rows.shape)}
    if isinstance(value, np.ndarray):  # Entries that are one object stay so.
        _, first, places = np.unique([id(item) for item in value], return_index=True, return_inverse=True)
        order = np.argsort(first)
        return "objects", {"distinct": value[first[order]].tolist(), "places": np.argsort(order)[places]}
    raise TypeError(f"{type(value).__name__} cannot be stored")


def _put_together(tag: str, items: dict[str, Any]) -> Any:
    """Undo :func:`_taken_apart`. A dataclass gets its fields as they were, without a call of its constructor."""
    if tag == "tuple":
        return tuple(items["items"])
    if tag == "dict":
        return dict(zip(items["keys"], items["values"], strict=True))
    if tag == "slice":
        return slice(*items["bounds"])
    if tag == "csr":
        return sp.csr_matrix((items["data"], items["indices"], items["indptr"]), shape=items["shape"])
    if tag == "objects":
        return np.fromiter(items["distinct"], object)[items["places"]]
    instance: Any = object.__new__(_classes[tag])
    vars(instance).update({field.name: items[field.name] for field in dataclasses.fields(instance)})
    return instance
