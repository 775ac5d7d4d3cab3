"""What the headings of a table of wells say: which column holds what, and in which unit."""

import math
import re
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path

from ...errors import InputError, suggestion
from ..units import Unit, Units, parse_unit


def _errors(*names: str) -> tuple[str, ...]:
    return tuple(f"{name}_{word}" for name in names for word in ("error", "std", "sd"))


#: Each column, and the other headings that it may have.
COLUMNS = {
    "name": ("well", "well_name", "well_id", "id"),
    "x": ("easting",),
    "y": ("northing",),
    "head": ("hydraulic_head",),
    "transmissivity": (),
    "conductivity": ("hydraulic_conductivity",),
    "head_error": (*_errors("head"), "head_noise"),
    "log_transmissivity_error": _errors("log_transmissivity"),
    "transmissivity_error": _errors("transmissivity"),
    "log_conductivity_error": _errors("log_conductivity", "log_hydraulic_conductivity"),
    "conductivity_error": _errors("conductivity", "hydraulic_conductivity"),
}
#: The power of length in each quantity, whether it is per time, and an example of its unit.
_DIMENSIONS = {
    **dict.fromkeys(("x", "y", "head"), (1, False, "m")),
    "transmissivity": (2, True, "m2/d"),
    "conductivity": (1, True, "m/d"),
}
#: Headings that are too short or too loose to take on trust.
_LIKELY = {"t": "transmissivity", "k": "conductivity", "kh": "conductivity", "h": "head", "water_level": "head"}
_PERCENT = r"%|percent|per cent|pct"
_FRACTION = r"rel\.?|relative|fraction|cv"
_HARMLESS = r"|±|\+/?-|(1 ?)?(σ|sigma|sd|s\.d\.|std)|standard deviation|abs\.?|absolute"
#: Words that change what the numbers mean, with the columns where they do and the remedy.
_REFUSALS = (
    (
        r"\b(log(10|e|arithm\w*)?|ln|lg)\b",
        "head|transmissivity|conductivity",
        "must hold the value itself, not its logarithm",
    ),
    (r"b\.?g\.?[ls]\b|toc\b|b[lm][sp]\b|below|depth", "head", "is a depth: give heads as elevations above one datum"),
    (r"\b([hkm]?pa|[md]?bar|psi[ag]?|atm)\b", "head.*", "is a pressure: give heads as elevations above one datum"),
    (_PERCENT, "x|y|head.*|transmissivity|conductivity", "cannot be in percent: give it in the site's units"),
    (
        r"(?<![\d:./-])10 ?[-^*−]+\d\d?\b(?![-/.])|\de[-+]?\d|\b1?000|[x×] ?10",
        ".*",
        "has a scale factor: multiply it out",
    ),
)


@dataclass(frozen=True)
class Column:
    """``factor`` converts its numbers to the site's units, or to a fraction of the value if it is ``relative``."""

    index: int
    factor: float = 1.0
    relative: bool = False


@dataclass
class Header:
    """The columns that are used, and the units of the site. ``notes`` are warnings, and ``remarks`` are not."""

    columns: dict[str, Column] = field(default_factory=dict)
    units: Units = Units()
    notes: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


def column_name(heading: str) -> str:
    return _split(heading)[0]


def read_header(path: Path, headings: list[str], units: Units, with_conductivity: bool) -> Header:
    """``units`` are those of the site file. Conductivity is of use only where the aquifer's thickness is known."""
    header = Header()
    indices = _chosen(path, headings, with_conductivity, header.notes)
    meanings = {
        name: _meaning(f"{path}: the column '{headings[index]}'", name, _split(headings[index])[1], header)
        for name, index in indices.items()
        if name != "name"
    }
    stated = {name: unit for name, unit in meanings.items() if isinstance(unit, Unit)}
    labels = {name: headings[index] for name, index in indices.items()}
    header.units = Units(*(getattr(units, kind) or _common(path, kind, stated, labels) for kind in ("length", "time")))
    for name, index in indices.items():
        meaning = meanings.get(name, (1.0, False))
        column = Column(index, meaning.factor(header.units)) if isinstance(meaning, Unit) else Column(index, *meaning)
        header.columns[name] = column
        if column.relative:
            header.remarks.append(f"The column '{labels[name]}' is taken as relative to each well's value.")
        elif column.factor != 1:
            header.remarks.append(f"The column '{labels[name]}' is converted: multiplied by {column.factor:.6g}.")
    return header


def _split(heading: str) -> tuple[str, list[str], bool]:
    """The heading by its usual name; what else it says; and whether that had no brackets to set it apart."""
    text = unicodedata.normalize("NFKC", heading)
    brackets = re.search(r"[(\[].*[)\]]\s*$", text, re.DOTALL)
    front = text[: brackets.start()] if brackets else text
    rest = [part.strip() for part in re.split(r"[()\[\],;]", brackets[0] if brackets else "") if part.strip()]
    for cut in [len(front), *(gap.start() for gap in reversed(list(re.finditer(r"[\W_]+", front))))]:
        key = re.sub(r"[\W_]+", "_", front[:cut].lower()).strip("_")
        name = next((name for name, others in COLUMNS.items() if key == name or key in others), None)
        suffix = front[cut:].strip(" _,/:-\n")
        if name and "%" not in front[:cut] and (not suffix or _is_unit(suffix)):
            return name, [suffix] * bool(suffix) + rest, bool(suffix)
    return re.sub(r"[\W_]+", "_", front.lower()).strip("_"), rest, False


def _is_unit(text: str) -> bool:
    """Strictly so, for text outside brackets: head_m_2019 and head_in_may are other columns than the head."""
    unit = parse_unit(text)
    alone = re.fullmatch(r"(in[ _])?[^\W_]+([ _]a?m?sl)?", text, re.IGNORECASE)
    return bool(re.fullmatch(_PERCENT, text.lower()) or (unit and (unit.time or alone)))


def _chosen(path: Path, headings: list[str], with_conductivity: bool, notes: list[str]) -> dict[str, int]:
    parts, indices = [_split(heading) for heading in headings], {}
    electrical = [bool(re.search(r"[µμumd(\[ ](S|mhos?) ?/ ?c?m", heading, re.IGNORECASE)) for heading in headings]
    for name in COLUMNS:
        matches = [index for index, part in enumerate(parts) if part[0] == name and not electrical[index]]
        exact = [index for index in matches if headings[index].lower() == name]
        matches = exact or [index for index in matches if not parts[index][2]] or matches
        if matches and "conductivity" in name and not with_conductivity:
            notes += [
                f"{path}: the column '{headings[matches[0]]}' is ignored: to use it, give the aquifer's thickness, "
                "or its base if it is unconfined, at the top of the site file"
            ] * (name == "conductivity")
        elif len(matches) > 1 and name != "name":
            raise InputError(f"{path}: the header has more than one column for {name}")
        elif matches:
            indices[name] = matches[0]
    measured = ["head", "transmissivity", *["conductivity"] * with_conductivity]
    unused = [name for name in list(COLUMNS)[3:] if name not in indices]
    unused = [name for name in unused if with_conductivity or "conductivity" not in name]
    listing = f"the header has {', '.join(headings)}"
    for heading, (key, _, _) in zip(headings, parts, strict=True):
        hint = f"did you mean '{_LIKELY[key]}'?" if _LIKELY.get(key) in unused else suggestion(key, unused)
        if key not in COLUMNS and hint.startswith("did"):
            if key not in _LIKELY and (meant := hint.split("'")[1]) in measured[:2] and "conductivity" not in indices:
                raise InputError(f"{path}: there is no column '{meant}'; {listing}")
            notes.append(f"{path}: the column '{heading}' is ignored: {hint}")
    for name in ("transmissivity", "conductivity"):
        if f"{name}_error" in indices and f"log_{name}_error" in indices:
            raise InputError(f"{path}: keep one of the columns {name}_error and log_{name}_error")
    if not indices.keys() & measured:
        raise InputError("; ".join([f"{path}: there is no column 'head' or 'transmissivity'", listing, *notes]))
    for name, kinds in (("head", measured[:1]), (measured[-1], measured[1:])):
        if not indices.keys() & kinds:
            notes.append(f"{path} has no column '{name}', so none is measured; {listing}")
    return indices


def _meaning(place: str, name: str, parts: list[str], header: Header) -> Unit | tuple[float, bool]:
    """The column's unit; or else a factor, and whether it is relative. Words that cannot be followed are refused."""
    quantity, is_error = name.removeprefix("log_").removesuffix("_error"), name.endswith("_error")
    power, per_time, example = _DIMENSIONS[quantity]
    found: list[Unit | tuple[float, bool]] = []
    for part in parts:
        text, unit = part.lower().replace("_", " "), parse_unit(part)
        for words, columns, remedy in _REFUSALS:
            if re.fullmatch(columns, name) and re.search(words, text):
                raise InputError(f"{place} {remedy}")
        if name.startswith("log_") and (unit or re.fullmatch(r"-|1|ln\b.*|log(10)?\b.*", text)):
            found += [(math.log(10), False)] * (
                "log10" in text.replace(" ", "")
            )  # A difference of logarithms has no unit.
        elif is_error and per_time and re.fullmatch(f"{_PERCENT}|{_FRACTION}", text):
            found.append((0.01 if re.fullmatch(_PERCENT, text) else 1.0, True))
        elif unit and (unit.power, unit.time is not None) == (power, per_time):
            found.append(unit)
        elif re.fullmatch(_HARMLESS, text):
            continue
        elif is_error and re.search(rf"\d|%|^-$|var|\bci\b|interval|factor|range|log|\bln\b|{_FRACTION}", text):
            raise InputError(
                f"{place} must hold one standard deviation, such as in {example}, and '{part}' is not that"
            )
        elif unit or (per_time and re.search(r"/|\bper\b|-1|darc|\bmd\b|[a-z][23]\b", text)):
            raise InputError(f"{place} has '{part}', which is not a known unit of {quantity}, such as {example}")
        elif name in ("x", "y") and re.search(r"°|\bdeg|\bdd\b", text):
            header.notes.append(f"{place} is in degrees, but coordinates are taken as lengths: project them")
        elif not any(map(parse_unit, parts)):
            said = header.remarks if name in ("x", "y") else header.notes  # Wrong positions would miss the mesh.
            said.append(f"{place} is taken to be in the site's units, since '{part}' is not a known unit")
    if (0.01, True) in found and (1.0, True) in found:
        found.remove((1.0, True))
    if len(set(found)) > 1:
        raise InputError(f"{place} has more than one unit")
    return found[0] if found else (1.0, False)


def _common(path: Path, kind: str, stated: dict[str, Unit], labels: dict[str, str]) -> str | None:
    """The unit of length or of time that the headings agree on. Errors may be in another, and are converted."""
    fix = (
        f'say which unit of {kind} the mesh and the site file use, such as {kind} = "{"d" if kind == "time" else "m"}"'
    )
    for errors in (False, True):
        columns = [name for name, unit in stated.items() if name.endswith("_error") == errors and getattr(unit, kind)]
        found = {getattr(stated[name], kind): labels[name] for name in columns}
        if len(found) > 1:
            first, second, *_ = found.values()
            raise InputError(f"{path}: '{first}' and '{second}' differ in their units: {fix} under [units]")
        for unit, label in found.items():
            if errors and kind == "length" and unit not in ("m", "ft"):
                raise InputError(f"{path}: '{label}' is in {unit}, but its values have no unit: {fix} under [units]")
            return unit
    return None
