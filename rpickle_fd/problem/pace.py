"""An early word on how slow taped code will be."""

from ..errors import warn
from ..models.model import Model
from .arguments import Inputs

#: A run that is forecast to spend longer than this in sweeps of the tape gets a warning.
SLOW_SECONDS = 60.0
#: Linearizations for the choices and the MAP, and for each sample; and the products in CG for each sample.
SETUP, EACH, PRODUCTS = 20, 7, 60


def warn_if_slow(inputs: Inputs, samples: int) -> None:
    """Collective."""
    team = inputs.model.members(inputs.ensemble)
    for model in getattr(inputs.model, "models", [inputs.model]):
        if not isinstance(model, Model) or model.derivatives != "pyadjoint":
            continue
        seconds, colours = team.once(model.sweep_seconds, "timing the tape")
        columns = min(len(inputs.state_data), model.unknowns.size)
        setup, each = (SETUP * 2 * colours, EACH * 2 * colours) if colours else (SETUP * columns, columns + PRODUCTS)
        if (total := seconds * (setup + samples * each / team.workers)) > SLOW_SECONDS:
            warn(
                f"one sweep of the taped residual takes {seconds:.2g} s and a sample takes about {each}, so this run "
                f"will take roughly {total / 60:.0f} min. A plain UFL form is tens of times as fast, and a time loop "
                "that is given as an Evolution hundreds of times",
                team.comm,
            )
