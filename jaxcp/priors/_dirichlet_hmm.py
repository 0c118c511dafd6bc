"""Ko, Chong and Ghosh's left-to-right Dirichlet process hidden Markov chain."""

from functools import partial
from typing import Any, ClassVar, Self

from jaxtyping import Array, Float

from jaxcp._arrays import host_capable, jit_unless_on_host, matmul, scan, xp
from jaxcp._fields import POSITIVE, Hyperparameter, hyperparameter
from jaxcp._numerics import log_rising, log_sum_exp
from jaxcp.priors import _compositions
from jaxcp.priors._base import Length, Prior
from jaxcp.priors._calibration import solve


@host_capable
class DirichletHMM(Prior):
    """A regime that has stayed m times stays again with probability (m + α) / (m + α + β).

    The last regime is unfinished, so it contributes only its stays. This is the left-to-right
    chain of Ko, Chong and Ghosh (2015).

    Args:
        alpha: α, the weight of staying. A larger one gives longer regimes.
        beta: β, the weight of moving on. A smaller one gives lengths a heavier tail.
        min_length: Condition on every block having at least this many times.
        max_changes: Condition on there being at most this many changes.

    Raises:
        ValueError: If a hyperparameter is outside its range.
    """

    alpha: Hyperparameter = hyperparameter(POSITIVE)
    beta: Hyperparameter = hyperparameter(POSITIVE)

    markov: ClassVar[bool] = True
    normalised: ClassVar[bool] = True

    @classmethod
    def from_expected_changes(
        cls, expected: float, n: int, beta: float = 1.0, **limits: Any
    ) -> Self:
        """Choose α.

        Args:
            expected: The prior mean of the number of changes. It may be traced, and then gives NaN
                where it would be refused.
            n: The number of times.
            beta: The weight of moving on.
            **limits: `min_length` and `max_changes`.

        Returns:
            The prior.

        Raises:
            ValueError: If no such prior expects that many changes.
        """
        return solve(lambda odds: cls(1 / odds, beta, **limits), expected, n)

    def log_last_cohesion(self, length: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return log_rising(self.alpha, self.beta) - log_rising(self.alpha + (length - 1), self.beta)

    def log_cohesion(self, length: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return self.log_last_cohesion(length) + xp.log(self._hazard(length))

    def _hazard(self, length: Array, *_: Array) -> Array:
        return self.beta / (self.alpha + self.beta + (length - 1))

    def expected_changes(self, n: int) -> Float[Array, ""]:
        self.check_length(n)
        return super().expected_changes(n) if self.tracks_count else _renewal_mean(self, n)

    def _log_cohesion_sums(self, n: Length, size: int) -> Float[Array, " counts"]:
        if self.tracks_count:
            return super()._log_cohesion_sums(n, size)
        # The cohesion is a law on lengths, so its convolution powers need no logarithms.
        inner, last = self._cohesion_tables(size)
        log_mass = log_sum_exp(inner)
        power = xp.exp(inner - log_mass)
        rows, gap = xp.eye(1, size + 1), xp.arange(size + 1) - xp.arange(size + 1)[:, None]
        counts = self.most_changes(size) + 1
        while len(rows) < counts:
            shift = xp.where(gap >= 0, power[gap], 0)
            product = matmul(xp.vstack([rows, power]), shift)
            rows, power = xp.vstack([rows, product[:-1]]), product[-1]
        sums = xp.log(rows[:counts]) + log_mass * xp.arange(counts)[:, None]
        return _compositions.add_block(sums, last, n)


@partial(jit_unless_on_host, static_argnums=1)
def _renewal_mean(prior: DirichletHMM, n: int) -> Float[Array, ""]:
    inner, last = prior._cohesion_tables(n)

    before = _compositions.any_number(inner)
    # A change at t has some blocks before it, and some more and then the last one after it.
    ends = xp.arange(n + 1)
    after = scan(lambda _, end: (None, _compositions.add_block(before, last, end)), None, ends)[1]
    return xp.exp(before[1:n] + after[::-1][1:n] - after[n]).sum()
