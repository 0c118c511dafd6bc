"""A series in units of its own, for models whose priors follow the scale of the data."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcp._numerics import MEDIAN_CHI_SQUARED, as_float, made_finite
from jaxcp.blocks._scales import SCALES
from jaxcp.blocks._times import time_at

LEAST_VARIANCE = 1e-10  # of a standardised series that has no noise


class Standardised(eqx.Module):
    """The values, transformed and then brought to mean 0 and variance 1, and their times."""

    values: Float[Array, " n"]
    centre: Float[Array, ""]
    spread: Float[Array, ""]
    times: Float[Array, " times"]  # which may go on into the future
    transform: str | None = eqx.field(static=True)

    @classmethod
    def of(
        cls, y: Float[ArrayLike, " n"], times: Array | None, transform: str | None
    ) -> "Standardised":
        raw = cls.unscaled(y, times)
        values = raw.values if transform is None else SCALES[transform].forward(raw.values)
        # A value outside the transform's domain must spoil the chain, and not pass for missing.
        count = jnp.maximum(raw.is_observed.sum(), 1)
        centre = jnp.where(raw.is_observed, values, 0).sum() / count
        variance = jnp.where(raw.is_observed, (values - centre) ** 2, 0).sum() / count
        is_constant = variance <= (jnp.finfo(variance.dtype).eps * centre) ** 2
        spread = jnp.where(is_constant, 1, jnp.sqrt(variance))
        scaled = jnp.where(jnp.isfinite(spread), (values - centre) / spread, jnp.inf)
        return cls(scaled, centre, spread, raw.times, transform)

    @classmethod
    def unscaled(cls, y: Float[ArrayLike, " n"], times: Array | None) -> "Standardised":
        y = as_float(y)
        if y.ndim != 1 or (times is not None and len(times) < len(y)):
            expected = "one column" if y.ndim != 1 or times is None else f"{len(times)} times"
            raise ValueError(f"the model is for {expected}, but the series has shape {y.shape}")
        times = as_float(jnp.arange(len(y)) if times is None else times)
        return cls(y, as_float(0), as_float(1), times, None)

    @property
    def time(self) -> Float[Array, " n"]:
        return self.times[: len(self.values)]

    @property
    def is_observed(self) -> Bool[Array, " n"]:
        return ~jnp.isnan(self.values)

    @property
    def span(self) -> Float[Array, ""]:
        return self.time[-1] if len(self.time) > 1 else as_float(1)

    @property
    def suffix(self) -> str:
        """For the names of the estimates that stay on a transformed scale."""
        return f"_of_{self.transform}" if self.transform else ""

    def future_time(self, horizon: int) -> Float[Array, " horizon"]:
        return time_at(self.times, len(self.time) + jnp.arange(horizon))

    def to_data(self, values: Array) -> Array:
        values = self.centre + self.spread * values
        return values if self.transform is None else SCALES[self.transform].inverse(values)

    def from_data(self, values: Array) -> Array:
        values = values if self.transform is None else SCALES[self.transform].forward(values)
        return (values - self.centre) / self.spread

    def curve_of(self, reported: dict[str, Array]) -> Float[Array, " n"]:
        """The cycle in these units, from the "mean" and the "cycle" in the data's."""
        mean = reported["mean"]
        return self.from_data(mean + reported["cycle"]) - self.from_data(mean)


def local_variance(values: Float[Array, " n"], time: Float[Array, " n"]) -> Float[Array, ""]:
    """The noise's variance, from the median miss of the line through each value's neighbours."""
    if len(values) < 3:
        return as_float(1)
    order = jnp.argsort(jnp.isnan(values), stable=True)
    values, time = values[order], time[order]
    share = (time[1:-1] - time[:-2]) / (time[2:] - time[:-2])
    miss = values[1:-1] - (1 - share) * values[:-2] - share * values[2:]
    median = jnp.nanmedian(miss**2 / (1 + share**2 + (1 - share) ** 2))
    return jnp.maximum(made_finite(median / MEDIAN_CHI_SQUARED, nan=1), LEAST_VARIANCE)
