"""An early word on how slow taped code will be."""

from ..errors import warn
from .arguments import Inputs

#: A run that is forecast to spend longer than this in sweeps of the tape gets a warning.
SLOW_SECONDS = 60.0
#: Linearizations for the choices and the MAP, and for each sample; and the products in CG for each sample.
SETUP, EACH, PRODUCTS = 20, 7, 60


def warn_if_slow(inputs: Inputs, samples: int) -> None:
    """Collective."""
    team = inputs.model.members(inputs.ensemble)
    columns = min(len(inputs.state_data), inputs.model.unknowns.size)
    for timer in inputs.model.sweep_timers():
        seconds, colours = team.once(timer, "timing the tape")
        linearization = 2 * colours if colours else columns
        each = EACH * linearization if colours else linearization + PRODUCTS
        total = seconds * (SETUP * linearization + samples * each / team.workers)
        if total > SLOW_SECONDS:
            warn(
                f"one sweep of the taped residual takes {seconds:.2g} s and a sample takes about {each}, so this run "
                f"will take roughly {total / 60:.0f} min. A plain UFL form is tens of times as fast, and a time loop "
                "that is given as an Evolution hundreds of times",
                team.comm,
            )
