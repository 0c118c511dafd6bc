"""Independent changes, with a probability for each time."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np
from chex import PRNGKey
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcp._arrays import host_capable, is_on_host, scan, updated, xp
from jaxcp._fields import (
    UNIT_INTERVAL,
    Hyperparameter,
    hyperparameter,
    is_distribution,
    is_traced,
    require_entries,
)
from jaxcp._numerics import as_float
from jaxcp.priors._base import Length, Prior
from jaxcp.priors._compositions import add_block

# Running sums hold this in place of log 0, at which their derivative would be NaN.
_NOTHING = -1e30


@host_capable
class Hazard(Prior):
    """Observation t opens a block with probability `p[t]`, independently of the others.

    A partition z has the probability ∏ p[t]^z[t] (1 - p[t])^(1 - z[t]) over t ≥ 1. This is Yao's
    prior with a probability for each time, so the posterior is exact at the same cost, and the
    evidence is differentiable in p.

    Args:
        p: One probability for each observation. `p[0]` is ignored. An entry of 0 rules a change
            out, and an entry of 1 makes it certain. Past the end of p, as in a forecast, its last
            entry holds.
        min_length: Condition on every block having at least this many times.
        max_changes: Condition on there being at most this many changes.

    Raises:
        ValueError: If an entry is not a probability. When the prior meets a series: if their
            lengths differ, or if the certain changes break `min_length` or `max_changes`.

    >>> from jaxcp import priors
    >>> priors.Hazard([0, 0.5, 0, 1]).num_changes_prob(4).round(3).tolist()
    [0.0, 0.5, 0.5, 0.0]
    """

    p: Hyperparameter = hyperparameter(UNIT_INTERVAL, per_time=True)

    markov: ClassVar[bool] = True
    normalised: ClassVar[bool] = True

    def __post_init__(self) -> None:
        # Gaps between dates naturally begin with NaN, which the check of p would refuse.
        if _is_one_known_row(self.p) and len(values := np.asarray(self.p)) > 1:
            is_invalid = values.dtype.kind in "fi" and not 0 <= values[0] <= 1
            self.p = np.append(0.0, values[1:]) if is_invalid else self.p

    def check_length(self, n: int) -> None:
        super().check_length(n)
        entries = (self.p.shape() if is_distribution(self.p) else np.shape(self.p))[-1:]
        if entries not in ((), (1,)):
            require_entries("Hazard: p", entries[0], n)
        if self._is_conditioned and entries == (n,) and _is_one_known_row(self.p):
            certain = np.flatnonzero(np.asarray(self.p)[1:] == 1) + 1
            shortest = np.diff([0, *certain, n]).min()
            if len(certain) > self.most_changes(n) or shortest < self.min_length:
                raise ValueError(
                    f"Hazard: p is 1 at {certain.tolist()}, but no partition with those changes "
                    f"has min_length={self.min_length} and max_changes={self.max_changes}"
                )

    def _at(self, time: Int[Array, "*shape"]) -> Float[Array, "*shape"]:
        p = xp.atleast_1d(as_float(self.p))
        return p[xp.minimum(xp.maximum(time, 1), len(p) - 1)]

    def log_cohesion(self, length: Float[Array, "..."]) -> Float[Array, ""]:
        return as_float(0)

    def log_opening(self, time: Int[Array, "*shape"]) -> Float[Array, "*shape"]:
        p = self._at(time)
        return xp.where(p == 0, -xp.inf, xp.log(xp.where(p == 0, 1, p)) - _log_no_change(p))

    def log_count_weights(self, n: Length, size: int) -> Float[Array, " size"]:
        times = xp.arange(max(np.size(self.p), 1))
        terms = _log_no_change(self._at(times))
        listed = xp.where((times > 0) & (times < n), terms, 0).sum()
        return xp.full(size, listed + xp.maximum(n - len(times), 0) * terms[-1])

    def log_prob(self, partition: Bool[Array, " n"]) -> Float[Array, ""]:
        partition = xp.asarray(partition, bool)
        self.check_length(partition.shape[-1])
        is_certain = self._at(xp.arange(1, partition.shape[-1])) == 1
        lacks_one = (is_certain & ~partition[..., 1:]).any(-1)
        return xp.where(lacks_one, -xp.inf, super().log_prob(partition))

    def expected_changes(self, n: int) -> Float[Array, ""]:
        if self._is_conditioned:
            return super().expected_changes(n)
        self.check_length(n)
        return self._at(xp.arange(1, n)).sum()

    def _hazard(self, length: Array, changes: Array, time: Array) -> Array:
        return self._at(xp.asarray(time, int))

    def _draw(self, key: PRNGKey, n: int) -> Bool[Array, " n"]:
        if self._is_conditioned:
            return super()._draw(key, n)
        return jax.random.bernoulli(key, self._at(xp.arange(n))).at[0].set(False)

    # The cohesion is constant, so a sum over a block's starts is a running sum. That makes these
    # n times quicker than the general forms.

    def _by_count(self, size: int, read: Callable[[Array], Array]) -> Array:
        """Read each row of `_inner_sums` in turn."""
        opening, delay = self._opening_table(size + 1), xp.full(self.min_length, _NOTHING)

        def next_row(row: Array, _: Array) -> tuple[Array, Array]:
            closed = xp.concatenate([delay, _running_log_sum(row)])[: size + 1]
            return xp.maximum(closed + opening, _NOTHING), read(_with_infinities(row))

        first = updated(as_float(xp.full(size + 1, _NOTHING)), 0, 0)
        return scan(next_row, first, xp.arange(self.most_changes(size) + 1))[1]

    def _inner_sums(self, size: int) -> Float[Array, "counts size+1"]:
        return self._by_count(size, lambda row: row)

    def _log_cohesion_sums(self, n: Length, size: int) -> Float[Array, " counts"]:
        last = self._cohesion_tables(size)[1]
        return self._by_count(size, lambda row: add_block(row, last, n))

    def _any_inner(self, size: int) -> Float[Array, " size+1"]:
        step = self.min_length
        opening = xp.reshape(self._opening_table((size // step + 2) * step), (-1, step))

        def next_stretch(running: Array, opening: Array) -> tuple[Array, Array]:
            sums = xp.maximum(running + opening, _NOTHING)
            return _running_log_sum(xp.concatenate([running[-1:], sums]))[1:], sums

        first = updated(as_float(xp.full(step, _NOTHING)), 0, 0)
        later = scan(next_stretch, as_float(xp.zeros(step)), opening[1:])[1]
        return _with_infinities(xp.concatenate([first, later.ravel()])[: size + 1])


def _is_one_known_row(p: Hyperparameter) -> bool:
    return not is_traced(p) and not is_distribution(p) and np.ndim(p) == 1


def _log_no_change(p: Array) -> Array:
    """log(1 - p). The odds of a certain change stay finite, at the most that a float can hold."""
    least = np.log(np.finfo(p.dtype).tiny)
    return xp.where(p == 1, least, xp.log1p(-xp.where(p == 1, 0, p)))


def _running_log_sum(terms: Array) -> Any:
    return np.logaddexp.accumulate(terms) if is_on_host() else lax.cumlogsumexp(terms)


def _with_infinities(sums: Array) -> Array:
    return xp.where(sums > _NOTHING / 2, sums, -xp.inf)
