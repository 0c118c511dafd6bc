"""Priors that are flat over partitions, over the count, or given the count."""

import math
from typing import Any, ClassVar, Self

import equinox as eqx
from jaxtyping import Array, Float

from jaxcp._arrays import host_capable, xp
from jaxcp._fields import require_integer
from jaxcp._numerics import as_float, log_binomial
from jaxcp.priors._base import Length
from jaxcp.priors._calibration import require_known, solve_cap
from jaxcp.priors._count_prior import CountPrior
from jaxcp.priors._yao import BetaYao


class _Flat(CountPrior):
    @classmethod
    def from_expected_changes(cls, expected: float, n: int, min_length: int = 1) -> Self:
        """Choose the `max_changes` whose mean is nearest, since there is nothing else to set.

        Args:
            expected: The prior mean of the number of changes.
            n: The number of times.
            min_length: Condition on every block having at least this many times.

        Returns:
            The prior.

        Raises:
            ValueError: If no limit brings the mean within half a change of `expected`.
            TypeError: If `expected` is traced.
        """
        require_known(cls, expected)
        return solve_cap(lambda cap: cls(min_length=min_length, max_changes=cap), expected, n)


def _log_even_share(n: Length, size: int) -> Float[Array, " size"]:
    """One unit of mass for each count, split evenly among its partitions."""
    return -log_binomial(n - 1, xp.minimum(xp.arange(size), n - 1))


@host_capable
class Uniform(_Flat):
    """Every partition is equally likely, so about half of all times are changes.

    Each of the partitions of n times has probability 2^(1 - n). It is of use mainly with limits.

    Args:
        min_length: Condition on every block having at least this many times.
        max_changes: Condition on there being at most this many changes.

    Raises:
        ValueError: If a limit is not a whole number in range.
    """

    markov: ClassVar[bool] = True
    normalised: ClassVar[bool] = True

    def log_count_weights(self, n: Length, size: int) -> Float[Array, " size"]:
        return xp.full(size, as_float(1 - n) * math.log(2))

    def _hazard(self, length: Array, changes: Array, time: Array) -> Array:
        return as_float(0.5)


@host_capable
class UniformCount(_Flat):
    """Every count up to `max_changes` is equally likely, and so are the positions given it.

    Without limits, a partition of n times with k changes has probability 1 / (n C(n - 1, k)).

    Args:
        min_length: Condition on every block having at least this many times.
        max_changes: Condition on there being at most this many changes.

    Raises:
        ValueError: If a limit is not a whole number in range.
    """

    normalised: ClassVar[bool] = True

    def log_count_weights(self, n: Length, size: int) -> Float[Array, " size"]:
        return _log_even_share(n, size) - xp.log(as_float(n))

    def _hazard(self, length: Array, changes: Array, time: Array) -> Array:
        return BetaYao(1, 1)._hazard(length, changes, time)


@host_capable
class FixedCount(CountPrior):
    """Exactly `num_changes` changes, with all positions equally likely.

    Without limits, each such partition of n times has probability 1 / C(n - 1, num_changes).

    Args:
        num_changes: The number of changes.
        min_length: Condition on every block having at least this many times.
        max_changes: Condition on there being at most this many changes.

    Raises:
        ValueError: If a count is not a whole number in range, or `num_changes` exceeds
            `max_changes`.
    """

    num_changes: int = eqx.field(static=True)

    normalised: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_integer(self, "num_changes", 0)
        if self.max_changes is not None and self.max_changes < self.num_changes:
            raise ValueError(f"FixedCount: num_changes exceeds max_changes ({self.max_changes})")

    @classmethod
    def from_expected_changes(cls, expected: float, n: int, **limits: Any) -> Self:
        """Fix the count.

        Args:
            expected: The number of changes.
            n: The number of times.
            **limits: `min_length` and `max_changes`.

        Returns:
            The prior.

        Raises:
            ValueError: If `expected` is not a whole number, or n times cannot hold that many
                changes.
            TypeError: If `expected` is traced.
        """
        require_known(cls, expected)
        if expected != int(expected):
            raise ValueError(f"FixedCount needs a whole number of changes, got {expected}")
        prior = cls(int(expected), **limits)
        prior.check_length(n)
        return prior

    @property
    def count_limit(self) -> int:
        return self.num_changes

    def check_length(self, n: int) -> None:
        needed = (self.num_changes + 1) * self.min_length
        if n < needed:
            raise ValueError(
                f"FixedCount: {self.num_changes} changes with min_length {self.min_length} need "
                f"{needed} observations, but the series has only {n}"
            )

    def log_count_weights(self, n: Length, size: int) -> Float[Array, " size"]:
        return xp.where(xp.arange(size) == self.num_changes, _log_even_share(n, size), -xp.inf)
