"""Units of length and time, as they are written in a heading or in the site file."""

import re
import unicodedata
from dataclasses import dataclass

#: Each unit in metres or seconds, with its other spellings.
LENGTHS = {
    "m": (1.0, "metres?|meters?"),
    "km": (1e3, "kilometres?|kilometers?"),
    "dm": (0.1, "decimetres?|decimeters?"),
    "cm": (0.01, "centimetres?|centimeters?"),
    "mm": (1e-3, "millimetres?|millimeters?"),
    "µm": (1e-6, "um|μm"),
    "ft": (0.3048, "feet|foot"),
    "in": (0.0254, "inch|inches"),
    "yd": (0.9144, "yards?"),
    "mi": (1609.344, "miles?"),
}
TIMES = {
    "s": (1.0, "secs?|seconds?"),
    "min": (60.0, "minutes?"),
    "h": (3600.0, "hrs?|hours?"),
    "d": (86400.0, "days?"),
    "month": (365.25 * 86400 / 12, "mo|months"),
    "yr": (365.25 * 86400, "a|y|years?"),
}
CUBIC_FEET_PER_GALLON = 231 / 1728
#: Each unit of volume, by its spellings, as a multiple of the cube of a length. Gallons are those of the US.
VOLUMES = {
    "m3|cu ?m|cubic met(?:er|re)s?": (1.0, "m"),
    "ft3|cu ?ft|cubic f(?:oo|ee)t": (1.0, "ft"),
    "l|lit(?:er|re)s?": (1e-3, "m"),
    "ml|megalit(?:er|re)s?": (1e3, "m"),
    "gal|gallons?": (CUBIC_FEET_PER_GALLON, "ft"),
    "mgal": (1e6 * CUBIC_FEET_PER_GALLON, "ft"),
    "af|ac(?:re)?[-. _]?f(?:oo|ee)?t": (43560.0, "ft"),
}
#: The abbreviations of pumping rates that do not spell out their volume and time.
RATE_ABBREVIATIONS = {
    **{"gpm": "gal/min", "gpd": "gal/d", "mgd": "mgal/d", "cfs": "ft3/s", "cfd": "ft3/d"},
    **{"lps": "l/s", "lpm": "l/min", "afy": "af/yr"},
}
_SURVEY_FOOT = r"us[-_ ]?(survey[_ ])?f(oo|ee)?t|(ft|foot)[_ ]?us"
#: What is written against a unit of head to name its datum, as in masl and mAOD.
VERTICAL_DATUMS = "a?m?sl|a?od|ahd|nap|nh?n|ngf|snm|navd|ngvd"


@dataclass(frozen=True)
class SiteUnits:
    """The units of length and time that a site's numbers are in, where they are known."""

    length: str | None = None
    time: str | None = None

    def suffix(self, power: int, per_time: bool = False) -> str:
        """Return the unit of a length to a ``power``, such as ' m²/d', to follow a number; "" if it is not known."""
        if self.length is None or (per_time and self.time is None):
            return ""
        return f" {self.length}{['', '²', '³'][power - 1]}" + f"/{self.time}" * per_time

    def label(self, power: int, per_time: bool = False) -> str:
        """Return the unit in brackets, such as ' (m²/d)', to follow a quantity's name; "" if it is not known."""
        suffix = self.suffix(power, per_time)
        return suffix and f" ({suffix.strip()})"


@dataclass(frozen=True)
class Unit:
    """A unit: ``scale`` × ``length`` to a ``power``, per ``time`` if there is one."""

    length: str
    power: int = 1
    time: str | None = None
    scale: float = 1.0

    @property
    def dimension(self) -> tuple[int, bool]:
        """The power of length, and whether the unit is per time."""
        return self.power, self.time is not None

    def factor(self, units: SiteUnits) -> float:
        """Return the factor that converts a number in this unit to the site's ``units``."""
        ratio = (LENGTHS[self.length][0] / LENGTHS[units.length or self.length][0]) ** self.power
        return self.scale * ratio * (TIMES[units.time or self.time][0] / TIMES[self.time][0] if self.time else 1.0)


def unit_symbol(word: object, known: dict[str, tuple[float, str]]) -> str | None:
    """Return the symbol of the ``known`` unit that ``word`` spells, or None."""
    text = str(word).strip().lower()
    return next((name for name, (_, others) in known.items() if re.fullmatch(f"{name}|{others}", text)), None)


def parse_unit(text: str) -> Unit | None:
    """Return the unit in text such as ft, m a.s.l., m²/day, m2 s-1, sq ft per day, gpd/ft, L/s or m3d, or None."""
    plain = re.sub(r"\^|\*\*|^in\s+", "", unicodedata.normalize("NFKC", text).lower().replace("−", "-").strip())
    plain = re.sub(r"\b(?:sq\.?|square)[ _]*([a-z]+)", r"\g<1>2", plain)
    if re.fullmatch(_SURVEY_FOOT, plain):
        return Unit("ft", scale=1200 / 3937 / LENGTHS["ft"][0])
    if pumping := _volume_per_time(RATE_ABBREVIATIONS.get(plain, plain)):
        return pumping
    if gallons := re.fullmatch(r"(?:gpd|gal/d|gal/day)[/_]ft(2?)", plain):
        return Unit("ft", 1 if gallons[1] else 2, "d", CUBIC_FEET_PER_GALLON)
    rate = re.fullmatch(r"([^\W\d_]+) ?(2?)(?:\s*(?:/|_per_|_| per )\s*([a-z]+)\.?|[ .·⋅*]*([a-z]+) ?-1)", plain)
    if rate and (length := unit_symbol(rate[1], LENGTHS)) and (time := unit_symbol(rate[3] or rate[4], TIMES)):
        return Unit(length, int(rate[2] or 1), time)
    first = re.fullmatch(rf"([^\W\d_]+?)(?:{VERTICAL_DATUMS})?\.?(?:[ _]([^/]*))?", plain)
    return Unit(length) if first and (length := unit_symbol(first[1], LENGTHS)) else None


def _volume_per_time(text: str) -> Unit | None:
    """Return the unit of a pumping rate that ``text`` spells, or None.

    Only a power may stand right against the time, as in m3d, since "la" and "lh" are more likely words.
    """
    for spellings, (scale, length) in VOLUMES.items():
        found = re.fullmatch(rf"(?:{spellings})(?: ?/ ?|[ _]per[ _]|[_ .·⋅*]|(?<=3)p?)([a-z]+)(?: ?-1)?", text)
        if found and (time := unit_symbol(found[1], TIMES)):
            return Unit(length, 3, time, scale)
    return None
