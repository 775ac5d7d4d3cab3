"""The kinds of value that a site file has."""

import datetime
import math
import re
from collections.abc import Callable, Mapping
from typing import Any

#: What a value must be, in words, and a test of it.
Rule = tuple[str, Callable[[Any], bool]]
ENCODING = re.compile(r"""^\s*encoding\s*=\s*["']([\w .:-]+)["']""", re.MULTILINE)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e30 and math.isfinite(value)


def _are_rows(value: Any, least: int, width: int) -> bool:
    rows = value if isinstance(value, list) and len(value) >= least else [None]
    return all(isinstance(row, list) and len(row) == width and all(map(_is_number, row)) for row in rows)


def _is_filter(value: Any) -> bool:
    lists = [each if isinstance(each, list) else [each] for each in value.values()] if isinstance(value, dict) else []
    return bool(lists) and all(isinstance(item, str) or _is_number(item) for items in lists for item in items)


def _is_period(value: Any) -> bool:
    ends = value if isinstance(value, list) and len(value) == 2 else [None]
    return all(_is_number(end) or isinstance(end, str | datetime.date) for end in ends)


def is_estimate(value: Any) -> bool:
    return isinstance(value, dict) and value.keys() == {"mean", "sd"}


def either(*options: Rule) -> Rule:
    return ", or ".join(words for words, _ in options), lambda value: any(test(value) for _, test in options)


def uncertain(rule: Rule) -> Rule:
    words = "{ mean = ..., sd = ... } with such a mean and an sd of 0 or more"
    return either(rule, (words, lambda value: is_estimate(value) and rule[1](value["mean"]) and ERROR[1](value["sd"])))


def whole(least: int) -> Rule:
    return f"a whole number, {least} or more", lambda value: type(value) is int and value >= least


def one_of(*words: str) -> Rule:
    return " or ".join(f'"{word}"' for word in words), lambda value: value in words


def some_of(*words: str) -> Rule:
    listing = ", ".join(f'"{word}"' for word in words)
    return f"a list out of [{listing}]", lambda value: isinstance(value, list) and all(each in words for each in value)


def points(least: int) -> Rule:
    return f"{least} or more [x, y]", lambda value: _are_rows(value, least, 2)


def of_file(known: Mapping[str, Rule]) -> Rule:
    def test(value: Any) -> bool:
        if not isinstance(value, dict) or "file" not in value:
            return False
        return all(key in known and known[key][1](each) for key, each in value.items())

    return f"{{ file = ... }} with any of {', '.join(list(known)[1:])}", test


NUMBER: Rule = ("a number", _is_number)
ERROR: Rule = ("a number, 0 or more", lambda value: _is_number(value) and value >= 0)
POSITIVE: Rule = ("a positive number", lambda value: _is_number(value) and value > 0)
FLAG: Rule = ("true or false", lambda value: isinstance(value, bool))
TEXT: Rule = ("text in quotes", lambda value: isinstance(value, str) and bool(value.strip()))
ATTRIBUTE: Rule = ("a heading or an attribute of the file", TEXT[1])
HEADING: Rule = ("a heading of the table, or false", lambda value: value is False or TEXT[1](value))
TAG: Rule = ("a number or a name", lambda value: type(value) in (int, str))
ANYTHING: Rule = ("anything", lambda value: True)
FILTER: Rule = ('{ heading = ["a value to keep", ...] }', _is_filter)
PERIOD: Rule = ("the first and the last date, as in [2021-01-01, 2021-12-31]", _is_period)
MEASURED: Rule = (
    "{ mean = ..., sd = ... } with a positive sd",
    lambda value: is_estimate(value) and _is_number(value["mean"]) and POSITIVE[1](value["sd"]),
)
_FILE = either(
    ("a file's name", lambda value: isinstance(value, str) and not re.fullmatch(r"[-+.,\deE\s]*", value)),
    of_file({"file": TEXT, "layer": TEXT, "tag": TAG, "attribute": TEXT, "band": whole(1), "unit": TEXT, "crs": TEXT}),
)
ALONG = either(NUMBER, ("two or more [x, y, value]", lambda value: _are_rows(value, 2, 3)), _FILE)
OVER = either(NUMBER, ("three or more [x, y, value]", lambda value: _are_rows(value, 3, 3)), _FILE)
