"""Rewords the library's messages about a state, a parameter and their solvers in a modeller's terms."""

import math
import re
from collections.abc import Mapping

from rpickle_fd.groundwater.formatting import number_text
from rpickle_fd.groundwater.inputs.units import SiteUnits

#: Terms that mean nothing to someone who only has the command. Advice with any of them is left out.
JARGON = re.compile(r"solver|\btao_|PETSc|Newton|Jacobian|Hessian|\bMAP\b|residual|σ_r|_modes|method=|posterior\.")
#: The statements in which the library leaves outliers out. The report has its own, in which every well counts.
RECOUNTED = (
    r"In leave-one-out prediction",
    r"\d+ \w+ measurement\(s\) may be outliers(?!.*the discharge of)",
    r"The field may have a lens",
    r"\d+ \w+ measurement\(s\) conflict(?!.*the discharge of)",
    r".* miss the [^.]*? by (?!.*not reproduce)",
)
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?"
#: An amount in a statement about the heads, which is a length.
_LENGTH = re.compile(rf"((?:by about|vary by|measurements by|deviation of|noise of|length of) )({_NUMBER})")
_ANISOTROPY = re.compile(
    rf".* anisotropic: .* is ({_NUMBER}) along \((\S+), (\S+)\) and ({_NUMBER}) along \((\S+), (\S+)\)\."
)
#: Statements that a change of terms would not explain, and what to say in their place.
REWORDED = {
    r"The PDE has an error of variance .*? call for one\.": (
        "The heads call for water that the site file does not have, so unknown sources and sinks were allowed "
        "everywhere. The water budget leaves them out."
    ),
    r"The PDE has an error of variance .*? as given\.": (
        "As the settings ask, unknown sources and sinks were allowed everywhere. The water budget leaves them out."
    ),
    r"The prior's Vecchia approximation gives its standard deviations": (
        "The prior's standard deviations are reproduced"
    ),
    r"takes only Gaussian priors and noise, with no censored values and no distribution for a hyperparameter": (
        'cannot use bounds: remove that setting, or write leave_out = ["censored"] under [wells]'
    ),
    r"Give parameter_modes, or a rougher kernel": "Give a lower smoothness under [settings]",
    r"Give more robust solver_parameters, or a narrower prior": "Give a smaller variance under [settings]",
    r"give them as Observations with outliers=False": "write outliers = false under [wells]",
    r"Give their covariance if you know it\. If they have no such errors, look for what the model lacks": (
        "Look for wells that share a wrong datum, and for a source or a boundary that the site file lacks"
    ),
    r"Run through the forward model, sampled parameters": (
        "Leaving aside wells that lost their weight, single samples"
    ),
    r"Descents from (\d+) draws of the prior": r"Searches from \1 other starting fields",
    r"no other minimum of the loss": "no other fit",
    r"minima of the loss": "different fits",
    r"new minima kept turning up, or descents": "new fits kept turning up, or searches",
    r"give starts=(\d+), or a narrower prior": r"write starts = \1 under [settings]",
    r"method_options=\{'moves': (\d+)\}": r"moves = \1 at the top of the site file",
    r"the linearized problem": "the linearized flow model",
    r"(: )?raise tao_max_it or residual_variance": "",
    r"raise tao_max_it, ": "",
}


def in_site_terms(text: str, field: str) -> str:
    """Return a message of the library in a modeller's terms. ``field`` is transmissivity or conductivity."""
    phrases = {
        r"inform parameter\b": f"inform the {field}",
        r"sampled parameters": f"sampled {field} fields",
        r"\bparameter(?:'s)? (measurement|data|value)": rf"log-{field} \1",
        r"\bstate(?:'s)? (measurement|data|value)": r"head \1",
        r"\b([Tt])he parameter\b": rf"\1he log-{field}",
        r"\b([Tt])he state\b": r"\1he head",
        r"\bforward model\b": "flow model",
        r"\bforward solve": "flow simulation",
        r"\b([Tt])he (PDE|equation)\b": r"\1he flow model",
    }
    for phrase, plain in (REWORDED | phrases).items():
        text = re.sub(phrase, plain, text)
    return text


def reword_diagnostics(texts: list[str], field: str, units: SiteUnits, names: Mapping[str, str]) -> list[str]:
    """Return the library's diagnostics in a modeller's terms, and with the site's units.

    ``names`` maps the names of the scalar unknowns to what a modeller calls them.
    """
    kept = [text for text in texts if not re.match("|".join(RECOUNTED), text)]
    return [_with_units(reword_diagnostic(text, field, names), field, units.suffix(1)) for text in kept]


def bearing(east: float, north: float) -> float:
    """Return the direction of an axis, in degrees clockwise from the y axis."""
    return math.degrees(math.atan2(east, north)) % 180


def _with_units(text: str, field: str, unit: str) -> str:
    """Return a diagnostic with the ``unit`` after each length, and with any anisotropy as a bearing in plan."""
    if axes := _ANISOTROPY.fullmatch(text):
        numbers = list(map(float, axes.groups()))
        (short, *_), (long, *direction) = sorted([numbers[:3], numbers[3:]])
        return (
            f"In plan, the {field} is more continuous in one direction: its correlation length is "
            f"{number_text(long)}{unit} at {round(bearing(*direction))}° clockwise from the y axis, and "
            f"{number_text(short)}{unit} across that."
        )
    if "head measurement" not in text:
        return text
    return _LENGTH.sub(lambda found: f"{found[1]}{number_text(float(found[2]))}{unit}", text)


def reword_diagnostic(text: str, field: str, names: Mapping[str, str]) -> str:
    """Return one diagnostic in a modeller's terms, without any closing advice that only a programmer could follow."""
    clauses = re.split(r"(?<=[.;]) ", in_site_terms(text, field))
    while len(clauses) > 1 and JARGON.search(clauses[-1]):
        clauses.pop()
    return re.sub(r"\w+", lambda word: names.get(word[0], word[0]), re.sub(";$", ".", " ".join(clauses)))
