"""What the command tells its user about a site or a run, short of raising an error."""

from dataclasses import dataclass, replace
from typing import Literal


@dataclass(frozen=True)
class Notice:
    """One statement for the user.

    Attributes:
        action: what to do about it, in a sentence that can be read without the ``text``.
        level: a remark says what was converted, chosen or left out. A warning may point to a mistake. A fatal notice
            ends the command, unless the user forces the run.
    """

    text: str
    action: str = ""
    level: Literal["remark", "warning", "fatal"] = "warning"

    def __str__(self) -> str:
        return f"{self.text} {self.action}".strip()


class Notices(list[Notice]):
    """Notices in the order in which they arose."""

    def warn(self, text: str) -> None:
        """Add a warning."""
        self.append(Notice(text))

    def remark(self, text: str) -> None:
        """Add a remark."""
        self.append(Notice(text, level="remark"))

    def about(self, file: str) -> list[Notice]:
        """Return these notices with the name of their ``file`` before each remark. Warnings name their file already."""
        return [replace(each, text=f"{file}: {each.text}") if each.level == "remark" else each for each in self]

    @property
    def warnings(self) -> list[str]:
        """The texts of all notices but the remarks."""
        return [str(notice) for notice in self if notice.level != "remark"]

    @property
    def remarks(self) -> list[str]:
        """The texts of the remarks."""
        return [str(notice) for notice in self if notice.level == "remark"]
