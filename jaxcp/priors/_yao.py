"""Independent changes, with a known or an unknown probability."""

from typing import Any, ClassVar, Self

from jaxtyping import Array, Float

from jaxcp._arrays import host_capable, xp
from jaxcp._fields import POSITIVE, PROBABILITY, Hyperparameter, hyperparameter
from jaxcp._numerics import as_float, log_rising
from jaxcp.priors._base import Length
from jaxcp.priors._calibration import check_expected, solve
from jaxcp.priors._count_prior import CountPrior


@host_capable
class Yao(CountPrior):
    """Each time after the first opens a block with probability p, independently.

    A partition of n times with k changes has probability p^k (1 - p)^(n - 1 - k). This is Yao's
    cohesion, as Loschi et al. and Pedroso, Loschi and Quintana (2021) use it.

    Args:
        p: The probability of a change, strictly between 0 and 1.
        min_length: Condition on every block having at least this many times.
        max_changes: Condition on there being at most this many changes.

    Raises:
        ValueError: If a hyperparameter is outside its range.

    >>> from jaxcp import priors
    >>> priors.Yao.from_expected_changes(2, n=101)
    priors.Yao(p=0.02)
    """

    p: Hyperparameter = hyperparameter(PROBABILITY)

    markov: ClassVar[bool] = True
    normalised: ClassVar[bool] = True
    _count_field: ClassVar[str] = "p"

    @classmethod
    def from_expected_changes(cls, expected: float, n: int, **limits: Any) -> Self:
        """Choose p, which without limits is expected / (n - 1).

        Args:
            expected: The prior mean of the number of changes. It may be traced, and then gives NaN
                where it would be refused.
            n: The number of times.
            **limits: `min_length` and `max_changes`.

        Returns:
            The prior.

        Raises:
            ValueError: If no such prior expects that many changes.
        """
        if limits:
            return solve(lambda odds: cls(odds / (1 + odds), **limits), expected, n)
        return cls(check_expected(expected, n) / (n - 1))

    def log_cohesion(self, length: Float[Array, "..."]) -> Float[Array, ""]:
        return as_float(xp.log(self.p) - xp.log1p(-self.p))

    def log_count_weights(self, n: Length, size: int) -> Float[Array, " size"]:
        return xp.full(size, as_float((n - 1) * xp.log1p(-self.p)))

    def _hazard(self, length: Array, changes: Array, time: Array) -> Array:
        return as_float(self.p)


@host_capable
class BetaYao(CountPrior):
    """Yao's prior with p ~ Beta(a, b) integrated out.

    A partition of n times with k changes has probability B(a + k, b + n - 1 - k) / B(a, b), so the
    count is beta-binomial. Pedroso, Loschi and Quintana (2021) give each parameter this prior.

    Args:
        a: How many changes the prior on p is worth.
        b: How many times without a change it is worth.
        min_length: Condition on every block having at least this many times.
        max_changes: Condition on there being at most this many changes.

    Raises:
        ValueError: If a hyperparameter is outside its range.
    """

    a: Hyperparameter = hyperparameter(POSITIVE)
    b: Hyperparameter = hyperparameter(POSITIVE)

    normalised: ClassVar[bool] = True

    @classmethod
    def from_expected_changes(cls, expected: float, n: int, a: float = 1.0, **limits: Any) -> Self:
        """Choose b.

        Args:
            expected: The prior mean of the number of changes. It may be traced, and then gives NaN
                where it would be refused.
            n: The number of times.
            a: A smaller value leaves the count less certain.
            **limits: `min_length` and `max_changes`.

        Returns:
            The prior.

        Raises:
            ValueError: If no such prior expects that many changes.
        """
        if limits:
            return solve(lambda odds: cls(a, 1 / odds, **limits), expected, n)
        expected = check_expected(expected, n)
        return cls(a, a * (n - 1 - expected) / expected)

    def log_count_weights(self, n: Length, size: int) -> Float[Array, " size"]:
        # B(a + k, b + n - 1 - k) / B(a, b), arranged so that no large terms cancel at small k.
        changes = xp.minimum(xp.arange(size), n - 1)
        bases = self.b, self.b + (n - 1), self.a, self.b + (n - 1 - changes)
        steps = self.a, self.a, changes, changes
        # One call for all four, since each is slow to compile.
        terms = log_rising(
            *xp.split(xp.stack(xp.broadcast_arrays(*map(as_float, bases + steps))), 2)
        )
        return (terms[0] - terms[1]) + terms[2] - terms[3]

    def _hazard(self, length: Array, changes: Array, time: Array) -> Array:
        # The filter also asks about counts that are not yet possible, and gives them no weight.
        gaps = as_float(time - 1).clip(0)
        return (self.a + as_float(changes).clip(max=gaps)) / (self.a + self.b + gaps)
