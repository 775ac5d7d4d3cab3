"""The choices that an inversion makes, each of which the user may fix."""

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rpickle_fd.priors.expansion import require_modes
from rpickle_fd.priors.kernels import Matern
from rpickle_fd.priors.normal import Normal
from rpickle_fd.runtime.errors import InputError, require_choice, require_count, require_positive, suggestion


@dataclass(frozen=True)
class Settings:
    """The settings of :func:`invert` and :func:`pose`. Those that are None are estimated from the data.

    The state solves the PDE (it is *free*), unless ``state_modes``, ``ensemble_size`` or ``state_inflation`` is given.
    It is then *expanded* in Karhunen-Loève modes, as in the paper.

    Args:
        mean: the mean of the parameter's prior: a number, a Function or a UFL expression; or a :class:`Normal`, if its
            level is a guess.
        smoothness, variance, length: the hyperparameters of the parameter's prior; see :class:`Matern`.
        parameter_modes, state_modes: a count, or a share of the variance between 0 and 1. A free state keeps the whole
            of the parameter's prior unless ``parameter_modes`` is given.
        ensemble_size: the number of forward solves for the state's prior.
        residual_variance: σ_r². It has no units if the residual is scaled. For a free state it is the variance of the
            model error, and 0 rules one out.
        state_inflation: the factor on the state's prior covariance. The state's prior comes from the parameter's, so
            with a factor of 1 the same information counts twice and the posterior variance is up to halved.
        scale_residual: whether each row of the residual is divided by its sensitivity to the state.
        weighting: the eigenproblem of an expansion, ``"mass"`` or ``"plain"``.
        truncation_error: whether the truncated modes count in the residual's error and the reported variance.
        cross_validate: whether to use empirical Bayes, which estimates the open hyperparameters, the noise and the
            outliers by the marginal likelihood of all the data. Despite the name, nothing is cross-validated. If False,
            the prior is fitted to the parameter's data alone, and an expanded state's other settings must be given.
        starts: from how many draws of the prior other minima of the loss are looked for. By default the search goes on
            while new ones turn up.

    Raises:
        InputError: if a value has the wrong type, or is out of range.

    Example:
        >>> settings = rp.Settings(mean=0.0, variance=1.0, smoothness=1.5)
        >>> posterior = rp.invert(model, state_data=heads, settings=settings)
    """

    mean: Any = None
    smoothness: float | None = None
    variance: float | None = None
    length: float | Sequence[float] | None = None
    parameter_modes: int | float | None = None
    state_modes: int | float | None = None
    ensemble_size: int | None = None
    residual_variance: float | None = None
    state_inflation: float | None = None
    scale_residual: bool = True
    weighting: str = "mass"
    truncation_error: bool = True
    cross_validate: bool = True
    starts: int | None = None

    def __post_init__(self) -> None:
        defaults = {"smoothness": 0.5, "variance": 1.0, "length": 1.0}
        values = [default if getattr(self, name) is None else getattr(self, name) for name, default in defaults.items()]
        if Matern(*values).hyperpriors:
            raise InputError("give a distribution of the variance or length in prior=GaussianPrior(Matern(...), mean)")
        require_modes("parameter_modes", self.parameter_modes, None)
        require_modes("state_modes", self.state_modes, None)
        if self.state_inflation is not None:
            require_positive("state_inflation", self.state_inflation)
        require_choice("weighting", self.weighting, ("mass", "plain"))
        if self.ensemble_size is not None:
            require_count("ensemble_size", self.ensemble_size, 2)
        if self.starts is not None:
            require_count("starts", self.starts, 0)
        if self.residual_variance is not None and self.residual_variance != 0:
            require_positive("residual_variance", self.residual_variance)
        for name in ("scale_residual", "truncation_error", "cross_validate"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} must be true or false, not {getattr(self, name)!r}")

    def described(self) -> dict[str, Any]:
        """Describe the settings in values that JSON can hold.

        Returns:
            A dictionary by name. A mean that is not a number is described in words.
        """
        plain = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        plain["mean"] = _described_mean(self.mean)
        if self.smoothness == np.inf:
            plain["smoothness"] = "inf"
        return {name: np.asarray(value).tolist() for name, value in plain.items()}

    @classmethod
    def paper(cls, **overrides: Any) -> "Settings":
        """Return the settings of the method as published. All modes are kept unless their numbers are given.

        Args:
            **overrides: the settings that are to differ.

        Raises:
            InputError: if a name is unknown or a value is invalid.
        """
        return cls(
            smoothness=2.5,
            ensemble_size=5000,
            residual_variance=1e-2,
            state_inflation=1.0,
            scale_residual=False,
            weighting="plain",
            truncation_error=False,
            cross_validate=False,
        ).replace(**overrides)

    def replace(self, **overrides: Any) -> "Settings":
        """Return a copy with some settings changed.

        Args:
            **overrides: the new values, by name.

        Raises:
            InputError: if a name is unknown or a value is invalid.
        """
        known = [field.name for field in dataclasses.fields(self)]
        for name in overrides:
            if name not in known:
                raise InputError(f"unknown setting '{name}': {suggestion(name, known)}")
        return dataclasses.replace(self, **overrides)


def _described_mean(mean: Any) -> Any:
    """Return a prior's ``mean`` as a number or in words."""
    if isinstance(mean, Normal):
        return f"{_described_mean(mean.mean)} ± {mean.std:.12g}" + ("" if mean.zones is None else " in each zone")
    return mean if isinstance(mean, numbers.Real | None) else "a field"


def resolve_settings(settings: "Settings | str", overrides: Mapping[str, Any]) -> Settings:
    """Return the :class:`Settings` for the argument ``settings``, which may be a name, with the ``overrides``."""
    if not isinstance(settings, Settings):
        require_choice("settings", settings, ("auto", "paper"))
        settings = Settings() if settings == "auto" else Settings.paper()
    return settings.replace(**overrides)
