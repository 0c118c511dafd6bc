"""A continuous line whose slope changes."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxcp._fields import POSITIVE, hyperparameter, require_arguments
from jaxcp._samplers._joinpoint._sampler import JoinpointSampler
from jaxcp._samplers._standardised import Standardised
from jaxcp.models._self_scaling import SelfScaling, cycle_fields
from jaxcp.priors import Prior


class Joinpoint(SelfScaling):
    """See `joinpoint`."""

    jumps: bool = eqx.field(static=True, default=False)
    noise_sd: float | None = hyperparameter(POSITIVE, default=None)
    slope_sd: float | None = hyperparameter(POSITIVE, default=None)
    jump_sd: float | None = hyperparameter(POSITIVE, default=None)

    _preset: ClassVar[str] = "joinpoint"
    _iterations: ClassVar[tuple[int, int]] = (500, 2500)

    @property
    def _names(self) -> tuple[str, ...]:
        return ("slope", "level") if self.jumps else ("slope",)

    def sampler(self, y: Float[Array, " n"]) -> JoinpointSampler:
        series = Standardised.of(y, self.times, self.transform)
        tables = {name: self._tables(name, len(y)) for name in self._names}
        sds = self.noise_sd, self.slope_sd, self.jump_sd
        return JoinpointSampler.of(series, tables, self._harmonics, *sds)

    def notes(self, y: Float[np.ndarray, " n"]) -> list[str]:
        notes = super().notes(y)
        if self.transform is not None:
            notes.append(f"Slopes, jumps and noise are on the {self.transform} scale.")
        return notes


def joinpoint(
    *,
    jumps: bool = False,
    times: Any = None,
    transform: str | None = None,
    period: float | Sequence[float] | None = None,
    harmonics: int | Sequence[int] | None = None,
    prior: Prior | Mapping[str, Prior] | None = None,
    noise_sd: float | None = None,
    slope_sd: float | None = None,
    jump_sd: float | None = None,
) -> Joinpoint:
    """y = a continuous line that bends at unknown times, plus independent normal noise.

    The line obeys mean[t] = mean[t - 1] + slope[t - 1] · (time[t] - time[t - 1]) + jump[t]. Each
    block of the partition "slope" has a slope ~ N(0, slope_sd²), so a change point is the
    observation at the corner. With `jumps`, each change of a second partition, "level", has a
    jump ~ N(0, jump_sd²). The sampler integrates the line out when it moves the changes.

    The estimates are the "mean" and the "slope", per unit of time. With `jumps` they include the
    "level", which is the sum of the jumps so far. Priors that are not given are scaled to the
    series when it is fitted, so one model serves series of any size and unit.

    Args:
        jumps: Let the level jump too, at times of its own.
        times: The time of each observation, if they are not 0, 1, 2, ....
        transform: "log", "log1p" or "logit", to fit on that scale. With "log", exp(slope) - 1 is
            the rate of growth.
        period: The length of a cycle to add to the line, or a list of several, as for `seasonal`.
        harmonics: How many harmonics each period has, as for `seasonal`.
        prior: The prior on partitions, or a dict of them for "slope" and "level". By default each
            expects one change.
        noise_sd: The noise's standard deviation. By default it is inferred.
        slope_sd: The typical size of a slope. By default it is inferred.
        jump_sd: The typical size of a jump. By default it is the series' standard deviation.

    Returns:
        A model for `jaxcp.fit`, `jaxcp.mcmc.run` and studies.

    Raises:
        ValueError: If the times do not increase, or a standard deviation is not positive.

    >>> joinpoint(jumps=True, times=[2000, 2001, 2005]).times.tolist()
    [0.0, 1.0, 5.0]
    """
    sds: dict[str, Any] = {"noise_sd": noise_sd, "slope_sd": slope_sd, "jump_sd": jump_sd}
    require_arguments("joinpoint", positive={k: sd for k, sd in sds.items() if sd is not None})
    if jump_sd is not None and not jumps:
        raise ValueError("joinpoint: jump_sd needs jumps=True")
    if harmonics is not None and period is None:
        raise ValueError("joinpoint: harmonics needs a period")
    return Joinpoint(
        **({} if period is None else cycle_fields("joinpoint", period, harmonics, times)),
        **sds,
        jumps=bool(jumps),
        times=times,
        transform=transform,
        prior=dict(prior) if isinstance(prior, Mapping) else prior,
    )
