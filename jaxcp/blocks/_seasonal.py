"""Any block around a given cycle."""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jaxtyping import Array, Bool, Float, Int

from jaxcp._arrays import host_capable, split_key, xp
from jaxcp._fields import is_traced, replaced
from jaxcp._fourier import cycle_at
from jaxcp._numerics import as_float
from jaxcp.blocks._amending import Amending, column_order
from jaxcp.blocks._base import Block, Parameters, Stats, Time
from jaxcp.blocks._binomial import Bernoulli, Binomial
from jaxcp.blocks._columns import Columns
from jaxcp.blocks._gamma_rate import GammaRate
from jaxcp.blocks._ignoring import Ignoring
from jaxcp.blocks._negative_binomial import NegativeBinomial
from jaxcp.blocks._poisson import Poisson
from jaxcp.blocks._times import time_at, times_field
from jaxcp.blocks._wrapper import innermost

COUNTS = (Poisson, NegativeBinomial)
_NOT_ADDITIVE = (*COUNTS, GammaRate, Bernoulli, Binomial)


def as_periods(owner: str, periods: Any) -> tuple[float, ...]:
    """One period or several, as a tuple of positive numbers."""
    try:
        array = np.atleast_1d(np.asarray(periods, float))
    except (TypeError, ValueError):
        raise TypeError(f"{owner}: a period must be a number of steps, got {periods!r}") from None
    if array.ndim != 1 or not array.size or not (np.isfinite(array) & (array > 0)).all():
        raise ValueError(f"{owner}: each period must be a positive number, got {periods!r}")
    return tuple(array.tolist())


def _as_coefficients(given: Any) -> Any:
    if is_traced(given):
        return jnp.asarray(given, float)
    array = np.asarray(given, float)
    if not np.isfinite(array).all():
        raise ValueError("Seasonal: the coefficients must be finite")
    return array


@host_capable
class Seasonal(Amending):
    """`block`, around a known cycle that all blocks share.

    The cycle at time t is the sum, over each period P and its harmonics h = 1, 2, ..., of

        a_h cos(2π h t / P) + b_h sin(2π h t / P),

    where t counts from the first observation. With P / 2 harmonics it can take any shape.

    For continuous data `block` describes y - cycle. For `Poisson` and `NegativeBinomial` counts,
    exp(cycle) multiplies the exposure, and so both the mean and the variance. Either way the
    estimates leave the cycle out, and simulations and forecasts include it. `Posterior.cycle` and
    `Posterior.adjusted` give the cycle and the series without it.

    The cycle is plugged in. `models.seasonal` integrates it out instead.

    Args:
        block: The model of the series without its cycle.
        periods: The length of a cycle, whole or not, or a list of several.
        coefficients: An array with a row (a_h, b_h) for each harmonic, or a list with such an array
            for each period. For a table, a third axis may run over the columns.
        times: The time of each observation, in the periods' units, if they are not 0, 1, 2, ....

    Raises:
        ValueError: If a period is not positive, or the coefficients have the wrong shape.
        TypeError: If a cycle can be neither added to the block's data nor put in its exposure.

    >>> from jaxcp import blocks
    >>> weekly = Seasonal(blocks.Poisson(2, 1), 7, [[0.5, 0.0], [0.1, 0.2]])
    >>> round(float(weekly.cycle(14)), 3)
    0.6
    """

    periods: tuple[float, ...]
    coefficients: tuple[Float[Array, "harmonics 2 *columns"], ...]
    times: Float[Array, " n"] | None = times_field()

    def __init__(
        self, block: Block, periods: float | Sequence[float], coefficients: Any, times: Any = None
    ) -> None:
        self.block, self.periods, self.times = block, as_periods("Seasonal", periods), times
        listed = coefficients if np.ndim(periods) else [coefficients]
        self.coefficients = tuple(map(_as_coefficients, listed))

    def __check_init__(self) -> None:
        shapes, allowed = [own.shape for own in self.coefficients], (2, *self.observation_shape)
        if len(shapes) != len(self.periods) or any(s[1:] not in ((2,), allowed) for s in shapes):
            raise ValueError(
                f"Seasonal needs an array of shape (harmonics, 2) for each of its "
                f"{len(self.periods)} periods, got the shapes {shapes}"
            )
        core = innermost(self.block)
        if isinstance(core, Columns):
            if any(isinstance(innermost(own), _NOT_ADDITIVE) for own in core.blocks):
                raise TypeError("Seasonal: for these columns, put a Seasonal inside Columns")
        elif isinstance(core, _NOT_ADDITIVE) and not self._multiplies:
            raise TypeError(
                "Seasonal adds a cycle to continuous data, or multiplies the rate of a Poisson or "
                f"NegativeBinomial block. It cannot do either for this {type(self.block).__name__}"
            )

    @property
    def _multiplies(self) -> bool:
        inner = self.block
        while isinstance(inner, Ignoring):
            inner = inner.block
        return isinstance(inner, COUNTS)

    def _for_columns(self, names: Sequence[str]) -> Self:
        order = column_order(self.block, names)
        coefficients = tuple(own[..., order] if own.ndim > 2 else own for own in self.coefficients)
        return replaced(super()._for_columns(names), coefficients=coefficients)

    def cycle(self, t: Int[Array, "*shape"]) -> Float[Array, "..."]:
        """The cycle at these indices, which may lie beyond the series.

        Args:
            t: 0-based indices. Past the last of `times`, time goes on at their mean spacing.

        Returns:
            What is added to the data; for counts, the logarithm of the factor. For a table it has
            a last axis for the columns.
        """
        coefficients = [as_float(own) for own in self.coefficients]
        if self.multivariate:
            coefficients = [own.reshape(len(own), 2, -1) for own in coefficients]
        return cycle_at(time_at(self.times, xp.asarray(t)), self.periods, coefficients)

    def _to_inner(self, y: Float[Array, "m ..."], t: Int[Array, "m ..."]) -> Float[Array, "m ..."]:
        return y if self._multiplies else y - self.cycle(t)

    def _from_inner(self, value: Array, t: Time) -> Array:
        return value + self.cycle(t)

    def _amended(self, stats: Stats, y: Float[Array, "..."], t: Time) -> Stats:
        return innermost(self)._exposed(stats, self.cycle(t)) if self._multiplies else stats

    @property
    def _has_inner_paths(self) -> bool:
        return not self._multiplies

    def sample_observation(self, key: PRNGKey, parameters: Parameters, t: Time) -> Array:
        if self._multiplies:
            return innermost(self)._sample_exposed(key, parameters["rate"], self.cycle(t), t)
        return super().sample_observation(key, parameters, t)

    def sample_next(self, key: PRNGKey, stats: Stats, history: Array, t: Time) -> Array:
        if not self._multiplies:
            return super().sample_next(key, stats, history, t)
        rate_key, count_key = split_key(key)
        return self.sample_observation(count_key, self.sample_parameters(rate_key, stats), t)

    def simulate(self, key: PRNGKey, partition: Bool[Array, " n"]) -> Float[Array, "n ..."]:
        if self._multiplies:
            return Block.simulate(self, key, partition)
        return super().simulate(key, partition)

    def check_data(self, y: Float[np.ndarray, "n ..."]) -> None:
        if self.multivariate and y.shape[1:] != self.observation_shape:
            self.block.check_data(y)  # It names the mismatch.
        super().check_data(y)

    def notes(self, y: Float[np.ndarray, "n ..."]) -> list[str]:
        periods = " and ".join(f"{float(period):.6g}" for period in self.periods)
        return [
            f"The cycle of period {periods} is plugged in, not integrated out, so the results do "
            "not allow for error in it. models.seasonal does.",
            *super().notes(y),
        ]
