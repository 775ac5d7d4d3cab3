"""x"""

from typing import Any


def group_indices(keys: list[Any]) -> list[list[int]]:
    """The indices that share each key, in the order of their first."""
    members: dict[Any, list[int]] = {}
    for index, key in enumerate(keys):
        members.setdefault(key, []).append(index)
    return list(members.values())
