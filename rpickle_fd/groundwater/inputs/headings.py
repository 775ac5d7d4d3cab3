"""Interprets one heading of a table: which column it is, and what it says of the unit."""

import re
import unicodedata
from collections.abc import Mapping

from .text import fold_name
from .units import parse_unit

PERCENT = r"%|percent|per cent|pct"
#: The words which say that numbers are depths, and those which say that they are multiples.
BELOW = r"b\.?g\.?[ls]\b|toc\b|b[lm][sp]\b|below"
SCALE = r"(?<![\d:./-])10 ?[-^*−]+\d\d?\b(?![-/.])|\de[-+]?\d|\b1?000|(?<!ma)[x×] ?10|thousand|million"
#: A word that is a unit of length, with what may be written against it to say what it is measured from.
_LENGTH = re.compile(
    r"(?!msl|mod)([cdkm]?m|ft|feet|foot|(?:centi|milli)?met(?:er|re)s?|inch(?:es)?)"
    r"(a?m?sl|a?od|ahd|nap|n[ag]vd\d*|[ab]g[ls]|b?toc|b[lm][sp]|(?<=ft)[a-z]+)?"
)
#: Words that suggest a unit which is not a length.
_RATE = (
    r"(?:[ckmu]?m|ft|in)[23]?p?(?:[sdh]|sec|min|hr|day|yr)|(?:[ck]?m|ft)[23]|fp[sd]"
    r"|[imuk]{0,2}g(?:p[mhd]|al)\w*|[hkm]?m3\w*|[km]?l(?:[sdh]|sec|min|day)|ac(?:re)?(?:ft)?|af|m?l|lit(?:er|re)s?"
    r"|darc\w+|per|sq(?:ft\w*|m)?|squared?"
)
_LOG = re.compile(r"(log(?:10|e)?|ln|lg)(?:t|kh?)?")


def _error_headings(*names: str) -> tuple[str, ...]:
    """Return the headings that the standard deviations of these columns may have."""
    return tuple(f"{name}_{word}" for name in names for word in ("error", "std", "sd"))


#: Headings of a head that give way to one that says "head".
ELEVATIONS = (
    *(f"{water}_{height}" for water in ("groundwater", "ground_water", "gw") for height in ("elevation", "elev")),
    *(f"{water}_elevation" for water in ("water_level", "water_table", "groundwater_level", "water_surface")),
    *("gwe", "piezometric_head", "piezometric_level"),
)
#: The heading of a date that gives way to any other.
YEAR = "year"
#: Each column, and the other headings that it may have.
COLUMNS = {
    "name": ("well", "well_name", "well_id", "id", "site_no"),
    "x": ("easting",),
    "y": ("northing",),
    "longitude": ("lon", "long", "lng", "dec_long_va"),
    "latitude": ("lat", "dec_lat_va"),
    "head": ("hydraulic_head", *ELEVATIONS),
    "ground": (),
    "depth": (),
    "bottom": (),
    "well_depth": (),
    "transmissivity": ("transmissi",),  # A shapefile's headings have ten letters.
    "conductivity": ("hydraulic_conductivity", "conductivi"),
    "head_error": (*_error_headings("head"), "head_noise"),
    "log_transmissivity_error": _error_headings("log_transmissivity"),
    "transmissivity_error": _error_headings("transmissivity"),
    "log_conductivity_error": _error_headings("log_conductivity", "log_hydraulic_conductivity"),
    "conductivity_error": _error_headings("conductivity", "hydraulic_conductivity"),
    "weight": (),
    "screen": (),
    "rate": (),
    "radius": (),
    "unit": ("units", "uom"),
    "status": ("lev_status_cd", "level_status", "water_level_status"),
    "qualifier": ("remark_cd",),
    "date": ("datetime", "date_time", "timestamp", "measurement_date", "reading_date", "sample_date", "lev_dt", YEAR),
    "end": (),
}
POSITIONS = ("x", "y", "longitude", "latitude")
MEASURED = ("head", "depth", "transmissivity", "conductivity")
#: The columns that give a well's bottom: as an elevation, and as a depth below the ground.
BOTTOMS = ("bottom", "well_depth")
#: The columns to which a column of units in the same file applies, where its unit has their dimension.
ROW_UNIT_COLUMNS = (*MEASURED, "head_error", "rate")
TEXTUAL = ("name", "date", "end", "status", "qualifier", "screen", "unit")
NUMERIC = [name for name in COLUMNS if name not in TEXTUAL]
#: The columns of a table of pumping rates, and those of a table of observation wells.
PUMPING_COLUMNS = ("name", *POSITIONS, "date", "end", "rate", "radius", "unit")
WELL_COLUMNS = [name for name in COLUMNS if name not in ("rate", "radius", "end")]
#: The columns that are read only where the site file names them. A depth, for one, may be that of the well.
_NAMED_ONLY = ("ground", "depth", *BOTTOMS, "screen", "rate", "radius", "end")
#: What a heading means: its column's usual name; its other words; and whether those had no brackets.
HeadingMeaning = tuple[str, list[str], bool]
#: The columns that the site file names: the heading of each, or False for one to ignore.
NamedColumns = Mapping[str, str | bool]


def position_columns(names: list[str]) -> tuple[str, ...]:
    """Return the two columns of a position among ``names``: x and y, or longitude and latitude, or none."""
    return next((pair for pair in (POSITIONS[:2], POSITIONS[2:]) if set(pair) <= set(names)), ())


def heading_meanings(headings: list[str], named: NamedColumns) -> list[HeadingMeaning]:
    """Return the meaning of each heading.

    The columns that the site file has ``named`` come first, and no other heading can mean the same.
    """
    in_degrees = named.get("longitude") or named.get("latitude")
    taken = {*named, *_NAMED_ONLY, *(("x", "y") if in_degrees else ())}
    meanings = [("", [], False) if each[0] in taken else each for each in map(split_heading, headings)]
    for name, given in named.items():
        if isinstance(given, str) and (found := _find_named_column(headings, given)):
            meanings[found[0]] = name, found[1], False
    return meanings


def unit_words(heading: str, is_known: bool = False) -> list[str]:
    """Return the words of a free heading that bear on its unit.

    Those are the words in brackets, and outside them any mention of a logarithm, a multiple or a unit. A unit that
    ``is_known`` is not looked for. A unit that cannot be made out is returned as the whole heading, with a question
    mark.
    """
    front, words = _split_brackets(heading)
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=(ft|c?m)\b)", " ", front)
    tokens = heading_key(spaced).split("_")
    words += [log[1] for log in map(_LOG.fullmatch, tokens) if log]
    words += [scale[0] for scale in re.finditer(SCALE, front.lower().replace("_", " "))]
    if is_known or any(map(parse_unit, words)):
        return words
    ends = [front, *(spaced[gap.end() :].strip() for gap in re.finditer(r"[ _,]+", spaced.strip()))]
    rates = [end for end in ends if (unit := parse_unit(end)) and unit.time and (end != front or unit.power == 3)]
    lengths = [length for length in map(_LENGTH.fullmatch, tokens) if length]
    if rates:
        return [*words, rates[0]]
    is_unclear = len({length[1] for length in lengths}) > 1 or ("/" in front and lengths) or tokens[1:][-1:] == ["in"]
    if is_unclear or any(re.fullmatch(_RATE, token) for token in tokens[1:]):
        return [*words, f"{front.strip()}?"]
    below = [token for token in tokens if re.fullmatch("bg[ls]|btoc|b[lm][sp]|below", token)]
    return words + [" ".join(filter(None, [*length.groups(), *below])) for length in lengths[:1]]


def split_heading(heading: str) -> HeadingMeaning:
    """Return the meaning of a heading that the site file does not name."""
    front, rest = _split_brackets(heading)
    for cut in [len(front), *(gap.start() for gap in reversed(list(re.finditer(r"[\W_]+", front))))]:
        key = heading_key(front[:cut])
        name = next((name for name, others in COLUMNS.items() if key == name or key in others), None)
        suffix = front[cut:].strip(" _,/:-\n")
        if name and "%" not in front[:cut] and (not suffix or _is_unit(suffix)):
            return name, [suffix] * bool(suffix) + rest, bool(suffix)
    return heading_key(front), rest, False


def _split_brackets(heading: str) -> tuple[str, list[str]]:
    """Return what stands before the brackets of a heading, and the phrases in them."""
    text = unicodedata.normalize("NFKC", heading)
    brackets = re.search(r"[(\[].*[)\]]\s*$", text, re.DOTALL)
    words = [part.strip() for part in re.split(r"[()\[\],;]", brackets[0] if brackets else "") if part.strip()]
    return text[: brackets.start()] if brackets else text, words


def heading_key(text: str) -> str:
    """Return text in lower case, with an underscore for each run of spaces and punctuation."""
    return re.sub(r"[\W_]+", "_", text.lower()).strip("_")


def _find_named_column(headings: list[str], given: str) -> tuple[int, list[str]] | None:
    """Return the index of the column that the site file names as ``given``, and the words on its unit."""
    front, words = _split_brackets(given)
    whole = [k for k, heading in enumerate(headings) if fold_name(heading) == fold_name(given)]
    spellings = [(fold_name(heading), fold_name(_split_brackets(heading)[0])) for heading in headings]
    partly = [k for k, each in enumerate(spellings) if fold_name(front) in each]
    if len(whole or partly) != 1:
        return None
    index, added = (whole or partly)[0], [] if whole else words
    return index, unit_words(headings[index], bool(added)) + added


def _is_unit(text: str) -> bool:
    """Return whether text outside brackets is a unit and nothing else.

    The test is strict, since head_m_2019 and head_in_may are other columns than the head.
    """
    unit = parse_unit(text)
    alone = re.fullmatch(r"(in[ _])?[^\W_]+([ _]a?m?sl)?", text, re.IGNORECASE)
    return bool(re.fullmatch(PERCENT, text.lower()) or (unit and (unit.time or alone)))
