"""Normal observations whose mean and variance change together."""

from jaxtyping import Array, Float

from jaxcp._arrays import host_capable, xp
from jaxcp._numerics import log_ratio, lookup
from jaxcp.blocks._base import Parameters, Time
from jaxcp.blocks._moments import Moments
from jaxcp.blocks._student import LevelBlock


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

    def _trust(self, count: Array) -> Array:
        """The share of the posterior mean that comes from the data."""
        return count / (self.kappa + count)

    def _level_posterior(self, stats: Moments) -> tuple[Array, Array]:
        return self.kappa + stats.weight, stats.mean * self._trust(stats.weight)

    def _gaussian(self, stats: Moments) -> tuple[Array, Array, Array]:
        squares = stats.squares + self.kappa * self._trust(stats.weight) * stats.mean**2
        return stats.weight, squares, xp.log1p(stats.weight / self.kappa)

    def _count_term(self, count: Array) -> Array:
        """Here the determinant too depends only on the count."""
        return super()._count_term(count) - 0.5 * xp.log1p(count / self.kappa)

    def _log_marginal_from(self, table: Array | None, stats: Moments) -> Array:
        # The engines' hottest loop, so scale / shape of `_variance_posterior` is left undivided.
        count, mean, squares = stats
        shape, kappa = self.shape + 0.5 * count, self.kappa + count
        scale = (self.scale + 0.5 * squares) * kappa + 0.5 * self.kappa * count * mean**2
        constant = self._count_term(count) if table is None else lookup(table, count)
        return constant - shape * log_ratio(scale, shape * kappa)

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
