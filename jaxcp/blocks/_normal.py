"""Normal observations whose mean and variance change together."""

from typing import NamedTuple

from jaxtyping import Array, Float

from jaxcp._arrays import host_capable, xp
from jaxcp._numerics import log_ratio, lookup
from jaxcp.blocks._base import Parameters, Time
from jaxcp.blocks._moments import Moments
from jaxcp.blocks._student import LevelBlock


class _Updated(NamedTuple):
    """The moments of the prior and `count` observations together. This is the engines' hottest
    loop, so the mean and the squares are left multiplied by the precision, to spare a division.
    """

    count: Array  # type: ignore[assignment]
    precision: Array
    mean: Array
    squares: Array

    @classmethod
    def of(cls, count: Array, earlier: Moments, later: Moments) -> "_Updated":
        precision, gap = earlier.weight + later.weight, later.mean - earlier.mean
        mean = earlier.weight * earlier.mean + later.weight * later.mean
        between = earlier.weight * later.weight * gap**2
        return cls(count, precision, mean, (earlier.squares + later.squares) * precision + between)


@host_capable
class Normal(LevelBlock):
    """Normal observations whose mean and variance change together.

    y ~ N(mean, variance), with variance ~ InvGamma(shape, scale) and mean ~ N(loc, variance /
    kappa). A block's m values are then multivariate t with 2 · shape degrees of freedom, centre
    `loc` and scale matrix (scale / shape) (I + 11ᵀ / kappa). The estimates are "mean" and
    "variance". This is the block of Loschi et al.'s note, for which `models.loschi_cruz` has their
    notation.

    Args:
        loc: The prior mean of a block's level.
        kappa: How many observations the prior on the level is worth. A small value lets levels lie
            many standard deviations apart.
        shape: The shape of the variance's inverse gamma prior, which is worth 2 · shape
            observations.
        scale: That prior's scale. A typical variance is scale / shape.

    Raises:
        ValueError: If a hyperparameter is outside its range.
    """

    def empty(self) -> Moments:
        return Moments.of(0, weight=0)

    def single(self, y: Float[Array, ""], t: Time) -> Moments:
        return Moments.of(y - self.loc, weight=1)

    def merge(self, left: Moments, right: Moments) -> Moments:
        return left.merge(right)

    def _joined(self, left: Moments, right: Moments) -> Moments | _Updated:
        if type(self) is not Normal:  # A subclass's own methods expect `Moments`.
            return self.merge(left, right)
        count, precision, mean, squares = self._updated(left)
        earlier = Moments(precision, mean / precision, squares / precision)
        return _Updated.of(count + right.weight, earlier, right)

    def _updated(self, stats: Moments | _Updated) -> _Updated:
        if isinstance(stats, _Updated):
            return stats
        prior = Moments(self.kappa, 0, 2 * self.scale)  # type: ignore[arg-type]
        return _Updated.of(stats.weight, prior, stats)

    def _level_posterior(self, stats: Moments) -> tuple[Array, Array]:
        _, precision, mean, _ = self._updated(stats)
        return precision, mean / precision

    def _variance_posterior(self, stats: Moments) -> tuple[Array, Array]:
        count, precision, _, squares = self._updated(stats)
        return self.shape + 0.5 * count, 0.5 * squares / precision

    def _count_term(self, count: Array) -> Array:
        """Here the determinant too depends only on the count."""
        return super()._count_term(count) - 0.5 * xp.log1p(count / self.kappa)

    def _log_marginal_from(self, table: Array | None, stats: Moments) -> Array:
        count, precision, _, squares = self._updated(stats)
        shape = self.shape + 0.5 * count
        constant = self._count_term(count) if table is None else lookup(table, count)
        return constant - shape * log_ratio(0.5 * squares, shape * precision)

    def jeffreys_estimates(self, stats: Moments) -> Parameters:
        """Loschi et al.'s Remark 4: the block's own mean and variance, with no shrinkage.

        Pass `Normal.jeffreys_estimates` as the `estimator` of `jaxcp.exact.posterior`. A block
        with no observations has neither, and keeps the prior's estimates.

        Args:
            stats: A block's statistics.

        Returns:
            Its "mean" and "variance".
        """
        variance = stats.squares / xp.maximum(stats.weight, 1)
        return {
            "mean": self.loc + stats.mean,
            "variance": xp.where(stats.weight > 0, variance, self.estimates(stats)["variance"]),
        }
