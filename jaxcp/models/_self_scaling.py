"""What the models share that set their priors from the series that they are given."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from chex import PRNGKey
from jaxtyping import Array, Bool, Float

from jaxcp._arrays import on_host
from jaxcp._fields import has_distribution, require_count, require_lengths, require_one_column
from jaxcp._samplers._seasonal._cycle import Harmonics
from jaxcp.blocks._scales import SCALES, require_domain, require_scale
from jaxcp.blocks._seasonal import as_periods
from jaxcp.blocks._times import times_field
from jaxcp.mcmc import SampledModel
from jaxcp.mcmc._target import PriorTables
from jaxcp.priors import BetaYao, Prior

_MOST_IN_FULL = 84  # harmonics: a week of hours
_FEW_HARMONICS = 12


class SelfScaling(SampledModel):
    """The fields are the arguments of the preset, whose name is `_preset`."""

    period: tuple[float, ...] = eqx.field(static=True, default=())
    harmonics: tuple[int, ...] = eqx.field(static=True, default=())
    transform: str | None = eqx.field(static=True, default=None)
    prior: Prior | dict[str, Prior] | None = None
    times: Float[Array, " n"] | None = times_field()

    _preset: ClassVar[str]

    def __check_init__(self) -> None:
        if has_distribution(self):
            raise TypeError(
                f"{self._preset} takes no NumPyro distribution. To infer the chance of a change, "
                "use priors.BetaYao; to infer a standard deviation, leave it out"
            )
        if self.transform is not None:
            require_scale(self._preset, self.transform)
        given = self.prior if isinstance(self.prior, Mapping) else {self._names[0]: self.prior}
        for name, prior in given.items():
            if name not in self._names:
                raise ValueError(
                    f"{self._preset}: prior names {name!r}, but the partitions are {self._names}"
                )
            if not isinstance(prior, Prior | None):
                raise TypeError(f"{self._preset}: prior must be from jaxcp.priors, got {prior!r}")

    @property
    def _names(self) -> tuple[str, ...]:
        """The partitions."""
        raise NotImplementedError

    def _as_call(self) -> tuple[str, dict[str, Any], str]:
        values = {field: getattr(self, field.name) for field in dataclasses.fields(self)}
        given = {
            field.name: value
            for field, value in values.items()
            if not field.name.startswith("_")
            and not (isinstance(value, type(field.default)) and value == field.default)
        }
        return f"models.{self._preset}", given, ""

    def _tables(self, name: str, n: int, min_length: int = 1) -> PriorTables:
        """By default there is one change, on average, and even odds of none."""
        prior = self.prior.get(name) if isinstance(self.prior, Mapping) else self.prior
        default = BetaYao(1, max(n - 2, 8), min_length=min(min_length, n))
        return PriorTables.of(default if prior is None else prior, n)

    @property
    def _harmonics(self) -> Harmonics:
        return Harmonics(self.period, self.harmonics)

    def sample_future(
        self, key: PRNGKey, y: Float[Array, " n"], draw: Any, horizon: int
    ) -> tuple[Float[Array, " horizon"], Bool[Array, " horizon"]]:
        """Carry one draw on. `Posterior.forecast` calls this.

        Args:
            key: The source of randomness.
            y: The series.
            draw: The partitions, the paths and the scalars of one iteration.
            horizon: How many times ahead.

        Returns:
            The next values, and whether anything changes at each.
        """
        sampler: Any = self.sampler(y)
        return sampler.future(key, draw, horizon)

    def _adjusted(self, y: Any, estimates: dict[str, Any]) -> Float[np.ndarray, " n"]:
        """The series without its cycle."""
        if self.transform is None:
            return y - estimates["cycle"]
        scale, mean = SCALES[self.transform], estimates["mean"]
        with on_host():
            curve = scale.forward(mean + estimates["cycle"]) - scale.forward(mean)
            return np.asarray(scale.inverse(scale.forward(y) - curve))

    def check_data(self, y: Float[np.ndarray, " n"]) -> None:
        require_one_column(self._preset, y)
        require_lengths(self, len(y))
        if self.transform is not None:
            require_domain(self._preset, self.transform, y)
        if self.period and max(self.period) > (covered := len(y) * spacing(self.times)):
            raise ValueError(
                f"{self._preset}: the period {max(self.period):g} is longer than the series, "
                f"which covers {covered:g}"
            )

    def notes(self, y: Float[np.ndarray, " n"]) -> list[str]:
        return [
            f"The cycle of period {period:.6g} has {count} of its {most} harmonics, so detail "
            f"finer than about {period / count / 2:.3g} is smoothed. Raise harmonics= for more."
            for period, count in zip(self.period, self.harmonics, strict=True)
            if count < (most := _resolvable(period, self.times))
        ]


def spacing(times: Any) -> float:
    """The mean time between observations."""
    if times is None or np.size(times) < 2:
        return 1.0
    return float(np.ptp(np.asarray(times, float))) / (len(times) - 1) or 1.0


def _resolvable(period: float, times: Any) -> int:
    return math.floor(period / spacing(times) / 2 + 0.01)


def cycle_fields(
    preset: str, period: Any, harmonics: Any, times: Any, *, in_full: bool = True
) -> dict[str, Any]:
    """The periods, and how many harmonics each has. `in_full` allows for any shape by default."""
    periods = as_periods(preset, period)
    resolvable = [_resolvable(own, times) for own in periods]
    if min(resolvable) < 1:
        raise ValueError(
            f"{preset}: a period must be at least two steps long, got {min(periods):g}"
        )
    if harmonics is None:
        most = _MOST_IN_FULL if in_full else _FEW_HARMONICS
        harmonics = [count if count <= most else _FEW_HARMONICS for count in resolvable]
    elif np.ndim(harmonics) == 0:
        require_count(f"{preset}: harmonics", harmonics, 1)
        harmonics = [min(harmonics, count) for count in resolvable]
    if len(harmonics) != len(periods):
        raise ValueError(f"{preset}: harmonics must be one number, or one for each period")
    for own, count, limit in zip(periods, harmonics, resolvable, strict=True):
        require_count(f"{preset}: harmonics", count, 1)
        if count > limit:
            raise ValueError(
                f"{preset}: the period {own:g} has only {limit} harmonics, not {count}"
            )
    return {"period": periods, "harmonics": tuple(map(int, harmonics))}
