"""Says in a modeller's words what the library says of a state, a parameter and their solvers."""

import re

#: What has no meaning to someone who only has the command. A sentence or clause with any of it is left out.
JARGON = re.compile(
    r"[A-Z]+_[A-Z_]{4,}|solver|\bTAO\b|\bSNES\b|\bKSP\b|PETSc|Newton|Jacobian|Hessian|\bMAP\b|residual|σ_r|forward="
)


def in_plain_words(text: str, field: str) -> str:
    """``field`` is transmissivity or conductivity."""
    phrases = {
        r"sampled parameters": f"sampled {field} fields",
        r"\bparameter(?:'s)? (measurement|data|value)": rf"log-{field} \1",
        r"\bstate(?:'s)? (measurement|data|value)": r"head \1",
        r"\b([Tt])he parameter\b": rf"\1he log-{field}",
        r"\b([Tt])he state\b": r"\1he head",
        r"\bforward model\b": "flow model",
        r"\bforward solve": "flow simulation",
        r"\bthe (PDE|equation)\b": "the flow model",
    }
    for phrase, plain in phrases.items():
        text = re.sub(phrase, plain, text)
    return text


def finding(text: str, field: str) -> str:
    """A diagnostic, without advice that only a programmer could follow. Its first clause, the fact, always stays."""
    first, *others = re.split(r"(?<=[.;]) (?=\D)", in_plain_words(text, field))
    kept = " ".join([first, *(clause for clause in others if not JARGON.search(clause))])
    return re.sub(r";( (?=[A-Z][a-z]+ [a-z])|$)", r".\1", kept) if kept != " ".join([first, *others]) else kept
