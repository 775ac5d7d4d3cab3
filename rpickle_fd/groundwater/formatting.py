"""x"""

import math
from collections.abc import Sequence

from rpickle_fd.runtime.arrays import Array


def brief_list(items: Sequence[object], most: int = 6) -> str:
    return ", ".join(map(str, items[:most])) + f" and {len(items) - most} more" * (len(items) > most)


def range_text(values: Array, digits: int = 6) -> str:
    return " to ".join(dict.fromkeys(f"{value:.{digits}g}" for value in (values.min(), values.max())))


def number_text(value: float, digits: int = 2) -> str:
    """Write ``value`` with that many significant ``digits``, and with no exponent unless it is very large or small."""
    if not 1e-4 <= abs(value) < 1e12:
        return f"{value:.{digits}g}"
    value = float(f"{value:.{digits}g}")
    return f"{value:.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"


def round_to_sd(value: float, sd: float) -> str:
    """Write ``value`` to the place of the first digit of its standard deviation, or the second if that is 1 or 2.

    It keeps one digit at least, and has four if it is exact.
    """
    if not value or sd <= 1e-9 * abs(value):
        return number_text(value, 4)
    return number_text(value, max(math.floor(math.log10(abs(value))) - math.floor(math.log10(sd / 3)) + 1, 1))


def count_text(number: int, thing: str) -> str:
    return f"{number} {thing}{'s' * (number != 1)}"
