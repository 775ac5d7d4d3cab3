"""What the site file says of a table of wells."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Options:
    """The keys of a ``section`` that bear on reading. The errors apply to wells that have none in the table.

    ``positions`` has the keys of a second table, with the path of its ``file``.
    """

    section: str = "[wells]"
    head_error: float = 0.0
    log_transmissivity_error: float | None = None
    log_conductivity_error: float | None = None
    encoding: str | None = None
    decimal: str | None = None
    layer: str | None = None
    tag: str | int | None = None
    tag_attribute: str | None = None
    crs: str | None = None
    positions: Mapping[str, Any] | None = None
    columns: Mapping[str, str | bool] = field(default_factory=dict)
    only: Mapping[str, Any] = field(default_factory=dict)
    period: Sequence[Any] | None = None
    date_format: str | None = None
    weights: str | None = None
    outliers: bool = True
    leave_out: Sequence[str] = ()
