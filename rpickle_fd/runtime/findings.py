"""What the stages of an inversion have to tell the user."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from .files.records import storable

#: One sentence names at most this many items.
MOST_LISTED = 8


@storable("finding")
@dataclass(frozen=True)
class Finding:
    """One statement about a run.

    Attributes:
        text: the statement, in whole sentences. It may be empty if there are only figures to give.
        advice: what to do about it, or None if nothing need be done. A finding with advice is a warning.
        figures: the numbers behind the statement, by name.
    """

    text: str = ""
    advice: str | None = None
    figures: dict[str, Any] = field(default_factory=dict)

    def __str__(self) -> str:
        return f"{self.text} {self.advice or ''}".strip()


@storable("diagnostics")
@dataclass
class Diagnostics:
    """The checks of a posterior, which ``print(posterior)`` shows.

    Attributes:
        findings: the statements that call for no action.
        warnings: the statements that do, each with its advice.
        figures: the numbers behind them, by name.

    Example:
        >>> posterior.diagnostics.figures["monte_carlo_error"]
    """

    findings: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    figures: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, findings: Iterable[Finding]) -> "Diagnostics":
        """Collect ``findings``, in their order."""
        diagnostics = cls()
        for finding in findings:
            diagnostics.figures |= finding.figures
            if finding.text:
                (diagnostics.findings if finding.advice is None else diagnostics.warnings).append(str(finding))
        return diagnostics

    def __str__(self) -> str:
        return "\n".join([*self.findings, *(f"Warning: {warning}" for warning in self.warnings)])


def listed(items: list[str]) -> str:
    """Join the first few ``items`` for a sentence, and count the rest."""
    more = f"; and {len(items) - MOST_LISTED} more" if len(items) > MOST_LISTED else ""
    return "; ".join(items[:MOST_LISTED]) + more
