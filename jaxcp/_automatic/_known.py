"""What a user already knows about a series. The search chooses the rest."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxcp._automatic._discrete import is_binary, is_counts
from jaxcp._automatic._grid import ChangePrior
from jaxcp._automatic._reading import Reading
from jaxcp._fields import require_count
from jaxcp.blocks._seasonal import as_periods
from jaxcp.priors._calibration import check_expected

CHOICES = {
    "family": ("level", "trend", "bends", "counts", "binary", "covariance"),
    "noise": ("independent", "autocorrelated", "changing", "robust"),
    "transform": ("none", "log", "scores"),
}
_NEEDS = {
    "counts": ("whole numbers of at least 0", is_counts),
    "binary": ("values of 0 or 1", is_binary),
    "covariance": ("a table of several columns", lambda _: False),
    "log": ("positive values", lambda values: values.min() > 0),
}
_FEWEST_CYCLES = 1.5


@dataclasses.dataclass(frozen=True)
class Known:
    """The arguments of `fit` that steer the automatic model. None leaves a choice open."""

    expected_changes: float | None = None
    family: str | None = None
    noise: str | None = None
    period: Any = None
    transform: str | None = None
    min_length: int | None = None

    def __post_init__(self) -> None:
        if self.min_length is not None:
            require_count("min_length", self.min_length, 1)
        for name, choices in CHOICES.items():
            if (value := getattr(self, name)) is not None and value not in choices:
                raise ValueError(f"{name} must be one of {', '.join(choices)}; got {value!r}")
        if min(self.periods or (2,)) < 2:
            raise ValueError(f"a period must be at least 2 steps, got {self.period!r}")

    @property
    def periods(self) -> tuple[float, ...] | None:
        """The periods that were given: none at all for "none"."""
        if self.period is None:
            return None
        is_off = self.period is False or (isinstance(self.period, str) and self.period == "none")
        return () if is_off else as_periods("period", self.period)

    def prior(self, n: int) -> ChangePrior:
        # One value alone is an outlier and not a block, unless the user says otherwise.
        min_length = self.min_length or (2 if n >= 4 else 1)
        if min_length > n:
            raise ValueError(f"min_length is {min_length}, but the series has only {n} values")
        if self.expected_changes is None:
            return ChangePrior(None, min_length)
        check_expected(self.expected_changes, n)
        return ChangePrior(self.expected_changes / (n - 1), min_length)

    def check(self, observed: Float[np.ndarray, " size"], span: float) -> None:
        """Raise unless these values, which span so many steps, can be as the user said."""
        if (longest := max(self.periods or (0,))) > span / _FEWEST_CYCLES:
            raise ValueError(
                f"period={longest:g} needs at least {_FEWEST_CYCLES * longest:g} steps to be told "
                f"from a change, and the series spans {span:g}"
            )
        for option in ("family", "transform"):
            if (value := getattr(self, option)) in _NEEDS and not _NEEDS[value][1](observed):
                raise ValueError(f'{option}="{value}" needs {_NEEDS[value][0]}')

    def allows(self, reading: Reading) -> bool:
        steady_mean = ("level", "counts", "binary")
        families = steady_mean if self.family == "level" else (self.family or reading.family,)
        is_dependent = "autocorrelated" in reading.noise or (
            reading.family == "bends" and self.family != "bends"
        )
        # A family with no robust form of its own sets its outliers aside, if it has any.
        lacks_outliers = reading.view.has_outliers or reading.view.without_outliers is None
        noises = {
            None: True,
            "independent": not is_dependent,
            "autocorrelated": is_dependent,
            "changing": "changing" in reading.noise,
            "robust": "robust" in reading.noise or (reading.family != "level" and lacks_outliers),
        }
        return (
            reading.family in families
            and noises[self.noise]
            and self.transform in (None, reading.view.transform)
            and self.periods in (None, reading.view.periods)
            and np.isfinite(reading.log_weight)
        )

    def __str__(self) -> str:
        given = {k: v for k, v in vars(self).items() if v is not None and k != "expected_changes"}
        return ", ".join(f"{name}={value!r}".replace("'", '"') for name, value in given.items())
