"""Numbers, lists and suggestions as they are written in messages."""

import difflib
import math
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from rpickle_fd import InputError


def brief_list(items: Iterable[object], most: int = 6) -> str:
    """Join the first ``most`` items with commas, and say how many more there are."""
    texts = list(map(str, items))
    return ", ".join(texts[:most]) + f" and {len(texts) - most} more" * (len(texts) > most)


def range_text(values: np.ndarray, digits: int = 6) -> str:
    """Return "low to high" for the extremes of ``values``, or one number if they are equal to these ``digits``."""
    return " to ".join(dict.fromkeys(f"{value:.{digits}g}" for value in (values.min(), values.max())))


def number_text(value: float, digits: int = 2) -> str:
    """Return ``value`` with that many significant ``digits``, and no exponent unless it is very large or small."""
    if not 1e-4 <= abs(value) < 1e12:
        return f"{value:.{digits}g}"
    value = float(f"{value:.{digits}g}")
    return f"{value:.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"


def round_to_sd(value: float, sd: float) -> str:
    """Return ``value`` as text, rounded to the first digit of its ``sd``, or to the second if that is 1 or 2.

    The text has one digit at least, and four if the value is exact.
    """
    if not value or sd <= 1e-9 * abs(value):
        return number_text(value, 4)
    return number_text(value, max(math.floor(math.log10(abs(value))) - math.floor(math.log10(sd / 3)) + 1, 1))


def count_text(number: int, thing: str) -> str:
    """Return a count with its noun, such as "1 well" or "3 wells"."""
    return f"{number} {thing}{'s' * (number != 1)}"


def closest_word(word: object, known: Collection[str]) -> str | None:
    """Return the ``known`` word of which ``word`` may be a misspelling, if there is one."""
    return next(iter(difflib.get_close_matches(str(word).lower(), known, n=1)), None)


def suggestion(word: object, known: Collection[str]) -> str:
    """Return the end of a message about an unknown ``word``: the closest known word, or all of them."""
    return f"did you mean '{close}'?" if (close := closest_word(word, known)) else f"choose from {', '.join(known)}"


def require_choice(name: str, value: object, known: Sequence[str]) -> None:
    """Refuse a ``value`` of the argument ``name`` that is not one of the ``known`` words."""
    if value not in known:
        raise InputError(f"unknown {name} {value!r}: {suggestion(value, known)}")
