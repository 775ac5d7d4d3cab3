"""The code of a problem, which no file holds: its model, and the forms and kernel functions in its data."""

from pathlib import Path
from typing import NoReturn

import numpy as np

from rpickle_fd.forward.models.base import ForwardModel
from rpickle_fd.inference.resuming.fingerprint import data_fingerprint
from rpickle_fd.observations.observation_set import ObservationSet
from rpickle_fd.posterior.posterior import Posterior
from rpickle_fd.runtime.errors import InputError, StorageError

#: How far rounding may change the whitened residual at the MAP.
SAME_RESIDUAL = 1e-3


class MissingModel:
    """Stands for the model of a problem that was loaded without one, and refuses any use."""

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        raise InputError("this problem was loaded without its model: use load(folder, model)")


class MissingCode:
    """Stands for a derived quantity or a kernel of a loaded problem, and refuses to be evaluated."""

    def __call__(self, *arguments: object) -> NoReturn:
        raise InputError(
            "the data of this problem have a form, an expression or a kernel function, which a file cannot hold. Give "
            "the data again: load(folder, model, parameter_data=..., state_data=...)"
        )

    values = jacobian = hvp = __call__


def require_same_data(posterior: Posterior, model: ForwardModel, given: ObservationSet, path: Path) -> None:
    """Refuse ``given`` data that differ from the stored ones, or whose code gives another residual."""
    likelihood = None if posterior.problem is None else posterior.problem.likelihood
    if likelihood is None or posterior.map_residual is None:
        raise StorageError(f"{path} holds no data, so load it without any")
    stored = likelihood.data
    merged = [each.merge_replicates(stored.significance) for each in (given.parameter, given.state)]
    for kind, new in zip(("parameter", "state"), merged, strict=True):
        if len(new) != len(getattr(stored, kind)):
            raise StorageError(f"{path} holds other {kind}_data than were given: give all the data that were inverted")
    is_same = list(map(id, given.user_code())) == list(map(id, stored.user_code()))
    try:
        is_same = is_same and np.allclose(
            likelihood.residual(*posterior.arrays(None)), posterior.map_residual, 0, SAME_RESIDUAL
        )
    except (ValueError, TypeError, AttributeError):  # The code is of another kind or size than the stored rows.
        is_same = False
    if not is_same:
        raise StorageError(
            f"the forms, expressions or kernels of the data are not those of {path}, or in another order"
        )
    inverted = data_fingerprint(model, stored.parameter, stored.state)
    if changes := data_fingerprint(model, *merged).differences(inverted.values):
        raise StorageError(f"{path} holds other data than were given. What differs: {', '.join(changes)}")
