"""Martínez and Mena's exchangeable random order of a Pitman-Yor partition."""

from collections.abc import Collection
from functools import partial
from typing import Any, ClassVar, Self

from jaxtyping import Array, Float

from jaxcp._arrays import host_capable, jit_unless_on_host, scan, updated, xp
from jaxcp._fields import BELOW_ONE, Hyperparameter, Support, hyperparameter, require_single
from jaxcp._numerics import as_float, log_rising, log_sum_exp
from jaxcp.priors._base import Length, Prior
from jaxcp.priors._calibration import solve


def discount_range(prior: Any, unsettled: Collection[str]) -> Support:
    if "concentration" in unsettled:
        return BELOW_ONE
    return BELOW_ONE._replace(low=xp.maximum(-prior.concentration, 0))


def concentration_range(prior: Any, unsettled: Collection[str]) -> Support:
    floor = -1.0 if "discount" in unsettled else -prior.discount
    shown = f" ({floor + 0:g})" if isinstance(floor, float) else ""
    return Support(f"above -discount{shown}", floor)


@host_capable
class PitmanYor(Prior):
    """The blocks of a Pitman-Yor partition, laid along time in a uniformly random order.

    With discount σ and concentration θ, blocks of lengths n₁, ..., n_b have probability

        n! ∏_{i<b} (θ + iσ) / (b! (θ + 1)_{n-1}) · ∏_j (1 - σ)_{n_j - 1} / n_j!,

    where (x)_m is the rising factorial. This is the prior of Martínez and Mena (2014).

    Args:
        discount: σ, at least 0 and below 1. A larger one leaves the count less certain.
        concentration: θ, above -σ. A larger one gives more changes.
        min_length: Condition on every block having at least this many times.
        max_changes: Condition on there being at most this many changes.

    Raises:
        ValueError: If a hyperparameter is outside its range.
    """

    discount: Hyperparameter = hyperparameter(discount_range)
    concentration: Hyperparameter = hyperparameter(concentration_range)

    normalised: ClassVar[bool] = True
    _count_field: ClassVar[str] = "concentration"
    _counts_as_an_urn: ClassVar[bool] = True

    @classmethod
    def from_expected_changes(
        cls, expected: float, n: int, discount: float = 0.0, **limits: Any
    ) -> Self:
        """Choose the concentration.

        Args:
            expected: The prior mean of the number of changes. It may be traced, and then gives NaN
                where it would be refused.
            n: The number of times.
            discount: A larger value leaves the count less certain.
            **limits: `min_length` and `max_changes`.

        Returns:
            The prior.

        Raises:
            ValueError: If no such prior expects that many changes.
        """
        return solve(lambda excess: cls(discount, excess - discount, **limits), expected, n)

    def log_cohesion(self, length: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        sigma = self.discount
        return -log_rising(length - sigma, 1 + sigma) - log_rising(1, -sigma)

    def log_count_weights(self, n: Length, size: int) -> Float[Array, " size"]:
        theta, i = self.concentration, xp.arange(1, size)
        no_change = log_rising(1, theta) - log_rising(n + 1, theta - 1)
        ratios = xp.log((theta + i * self.discount) / (i + 1))
        return no_change + xp.concatenate([xp.zeros(1), xp.cumsum(ratios)])

    def expected_changes(self, n: int) -> Float[Array, ""]:
        return super().expected_changes(n) if self._is_conditioned else _urn_mean(self, n)

    def _urn(self, n: Length, size: int, most: int) -> tuple[Array, Array]:
        """log Σ ∏ c for 0, ..., `most` blocks: over n times, and over every number of times.

        Time t either joins one of b blocks, or completes a new one of the minimum length m:
        t T(t, b) = (t - 1 - bσ) T(t - 1, b) + b m c(m) T(t - m, b - 1).
        """
        m, blocks = self.min_length, as_float(xp.arange(most + 1))
        opening = xp.log(blocks[1:] * m) + self.log_cohesion(as_float(m))
        nothing = as_float(xp.full(most + 1, -xp.inf))

        def step(carry: tuple[Array, Array], t: Array) -> tuple[tuple[Array, Array], Array]:
            recent, at_n = carry  # a ring of the last m columns
            room = t - 1 - blocks * self.discount
            joins = recent[(t - 1) % m] + xp.log(xp.where(room > 0, room, 1))
            joins = xp.where(room > 0, joins, -xp.inf)
            opens = updated(nothing, slice(1, None), recent[t % m, :-1] + opening)
            column = log_sum_exp(xp.stack([joins, opens]), 0) - xp.log(as_float(t))
            return (updated(recent, t % m, column), xp.where(t == n, column, at_n)), column

        first = updated(nothing, 0, 0)
        ring = updated(xp.tile(nothing, (m, 1)), 0, first)
        (_, at_n), columns = scan(step, (ring, nothing), xp.arange(1, size + 1))
        return at_n, xp.concatenate([first[None], columns]).T

    def _log_cohesion_sums(self, n: Length, size: int) -> Float[Array, " counts"]:
        return self._urn(n, size, self.most_changes(size) + 1)[0][1:]

    def _inner_sums(self, size: int) -> Float[Array, "counts size+1"]:
        return self._urn(size, size, self.most_changes(size))[1]


@partial(jit_unless_on_host, static_argnums=1)
def _urn_mean(prior: PitmanYor, n: int) -> Float[Array, ""]:
    """Time t adds (θ + σ) / (θ + t), which each later time s multiplies by 1 + σ / (θ + s)."""
    require_single(prior)
    share = 1 / (prior.concentration + as_float(xp.arange(n - 1, 0, -1)))
    log_growth = xp.log1p(prior.discount * share)
    later = xp.cumsum(xp.append(0, log_growth))[:-1]
    return (prior.concentration + prior.discount) * (share * xp.exp(later)).sum()
