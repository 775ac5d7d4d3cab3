"""Every name and argument that a release exported is still there.

Each line of the fixture is a name and its arguments, as commit 67bb8e5 or 0dc4012 had them. Keywords follow a star.
"""

import inspect
from operator import attrgetter

import firedrake as fd
from problems import QUICK, ROOT, diffusion

import rpickle_fd as rp
import rpickle_fd.groundwater
import rpickle_fd.plots

LINES = [line.split() for line in (ROOT / "tests/fixtures/released-names.txt").read_text().splitlines()]


def examples():
    """An object of each class that makes attributes as it starts."""
    case = diffusion(size=3)
    posterior = rp.invert(case.model, *case.data, samples=2, **QUICK)
    old = fd.Function(case.u.function_space())
    F = case.F + (case.u - old) * fd.TestFunction(case.u.function_space()) * fd.dx
    objects = [
        *(case.model, case.data[0], posterior, posterior.problem),
        rp.Laplace(posterior.problem, posterior.estimate),
        rp.Evolution(F, case.y, case.u, old, [0, 1]),
        rp.Integral(case.u * fd.dx, 0.5, 0.1),
        rp.EnsemblePrior([case.y, case.y]),
    ]
    return {type(each): each for each in objects}


def test_every_member_is_there_and_every_call_binds():
    objects = examples()
    for name, *arguments in LINES:
        path, _, member = name.rpartition(".")
        owner = attrgetter(path)(rp) if path else rp
        if member in getattr(owner, "__dataclass_fields__", ()):
            continue
        if not hasattr(owner, member):
            owner = objects[owner]
            arguments = arguments[1:]
        found = getattr(owner, member)
        if arguments:
            star = arguments.index("*") if "*" in arguments else len(arguments)
            keywords = {keyword: keyword for keyword in arguments[star + 1 :]}
            bound = inspect.signature(found).bind(*arguments[:star], **keywords)
            assert all(key == value for key, value in bound.arguments.items()), name
