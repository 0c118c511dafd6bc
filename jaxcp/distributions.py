"""NumPyro distributions over series with change points, and over partitions.

>>> import jaxcp
>>> model = jaxcp.ProductPartition(jaxcp.blocks.Poisson(2, 1), jaxcp.priors.Yao(0.1))
>>> jaxcp.distributions.ChangePointSeries(model, 40).expand([3]).shape()
(3, 40)
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jaxtyping import Array, ArrayLike, Bool, Float
from numpyro.distributions import Distribution, constraints

from jaxcp import exact
from jaxcp._fields import require_count, require_fixed
from jaxcp._fields._batching import batch_shapes, check_concrete, map_models
from jaxcp._model import ProductPartition
from jaxcp._numerics import as_float
from jaxcp.priors import Prior

__all__ = ["ChangePointSeries", "Partition"]


class _RealOrMissing(constraints.ParameterFreeConstraint):
    def __call__(self, x: Any) -> Any:
        return ~jnp.isinf(x)

    def feasible_like(self, prototype: Any) -> Array:
        return jnp.zeros_like(prototype)


class _OverTime(Distribution):
    """A law on arrays whose first event axis is time, given by a pytree that may be batched."""

    n: int

    pytree_data_fields = ("_law",)
    pytree_aux_fields = ("n",)
    has_rsample = False

    def _keep(self, law: Any, prior: Prior, n: int) -> tuple[int, ...]:
        """Check and keep the arguments, and return the batch shape."""
        require_count("n", n, 1)
        self._law, self.n = law, n
        require_fixed(law, may_be_batch=True)
        prior.check_length(n)
        return jnp.broadcast_shapes(*batch_shapes(law, n))

    def _draw(self, draw: Callable, key: PRNGKey, sample_shape: tuple[int, ...]) -> Array:
        shape = (*sample_shape, *self.batch_shape)
        keys = jax.random.split(key, shape) if shape else key
        return map_models(draw, self._law, self.n, shape, keys)

    def _score(self, score: Callable, value: Array) -> Array:
        leading = value.shape[: max(value.ndim - self.event_dim, 0)]
        if value.shape[len(leading) :] != self.event_shape:
            raise ValueError(
                f"{type(self).__name__} needs values whose shape ends in {self.event_shape}, "
                f"got {value.shape}"
            )
        shape = jnp.broadcast_shapes(leading, self.batch_shape)
        value = jnp.broadcast_to(value, shape + self.event_shape)
        return map_models(score, self._law, self.n, shape, value)


_simulate = jax.jit(lambda model, key, n: model.simulate(key, n), static_argnums=2)


class ChangePointSeries(_OverTime):
    """The law of a series of n times under a product partition model.

    `log_prob` sums over all partitions, and is differentiable in the model and in the series.
    NaN is unobserved. `sample` draws a partition and then a series.

    Hyperparameters given as JAX arrays broadcast into a batch, as NumPyro's do. In one that may
    have a value for each time, the last axis is time: for one value per series, give it length 1
    there. A batch of models with a block or prior of your own must be built under `jax.vmap`.

    Args:
        model: A `ProductPartition`. Its hyperparameters may be latent values.
        n: The number of times.
        count_bound: The most changes to track (255 by default), for the priors that depend on their
            number. `log_prob` is NaN wherever this cuts off over 1e-6 of the posterior.
        validate_args: Whether to check series against the block. One outside its support raises an
            error that names the value, or under `jit` scores -inf.

    Raises:
        TypeError: If the model is of another kind, or holds a distribution.
        ValueError: If the model does not suit n times.
    """

    count_bound: int | None

    pytree_aux_fields = ("count_bound",)

    def __init__(
        self,
        model: ProductPartition,
        n: int,
        *,
        count_bound: int | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(model, ProductPartition):
            raise TypeError(
                f"ChangePointSeries needs a ProductPartition, got {type(model).__name__}. "
                "For a model that cannot be summed out, use jaxcp.gibbs"
            )
        self.count_bound = count_bound
        batch_shape = self._keep(model, model.prior, n)
        event_shape = (n, *model.block.observation_shape)
        super().__init__(batch_shape, event_shape, validate_args=validate_args)

    @property
    def model(self) -> ProductPartition:
        return self._law

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(_RealOrMissing(), self.event_dim)

    def sample(self, key: PRNGKey, sample_shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        """Draw series.

        Args:
            key: A JAX random key.
            sample_shape: The leading axes of the draws.

        Returns:
            An array of shape `sample_shape + batch_shape + event_shape`.
        """
        return self._draw(lambda model, key: _simulate(model, key, self.n), key, sample_shape)

    def log_prob(self, value: Float[ArrayLike, "..."], intermediates: Any = None) -> Array:
        """The log density of series.

        Args:
            value: An array whose last axes are `event_shape`.
            intermediates: Unused. NumPyro passes it.

        Returns:
            A value for each entry of the broadcast batch.

        Raises:
            ValueError: If the last axes are not `event_shape`.
        """

        def score(model: ProductPartition, y: Array) -> Array:
            log_prob = exact.log_evidence(model, y, count_bound=self.count_bound)
            if not self._validate_args:
                return log_prob
            return jnp.where(model.block._is_impossible(y), -jnp.inf, log_prob)

        log_prob = self._score(score, as_float(value))
        if self._validate_args:
            check_concrete(self.model.block, value, self.event_shape)
        return log_prob


class Partition(_OverTime):
    """A prior from `jaxcp.priors` as a law on boolean partitions of n times.

    Args:
        prior: Its hyperparameters may be latent values, and broadcast into a batch.
        n: The number of times.
        validate_args: Whether an entry other than 0 or 1 scores -inf, rather than counting as true.

    Raises:
        TypeError: If the prior is of another kind, or holds a distribution.
        ValueError: If no partition of n times has prior mass.
    """

    def __init__(self, prior: Prior, n: int, *, validate_args: bool | None = None) -> None:
        if not isinstance(prior, Prior):
            raise TypeError(f"Partition needs a jaxcp.priors.Prior, got {prior!r}")
        super().__init__(self._keep(prior, prior, n), (n,), validate_args=validate_args)

    @property
    def prior(self) -> Prior:
        return self._law

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.boolean, 1)

    def sample(self, key: PRNGKey, sample_shape: tuple[int, ...] = ()) -> Bool[Array, "..."]:
        """Draw partitions.

        Args:
            key: A JAX random key.
            sample_shape: The leading axes of the draws.

        Returns:
            An array of shape `sample_shape + batch_shape + event_shape`.
        """
        return self._draw(lambda prior, key: prior.sample(key, self.n), key, sample_shape)

    def log_prob(self, value: Bool[ArrayLike, "..."], intermediates: Any = None) -> Array:
        """The log probability of partitions.

        Args:
            value: An array whose last axes are `event_shape`.
            intermediates: Unused. NumPyro passes it.

        Returns:
            A value for each entry of the broadcast batch.

        Raises:
            ValueError: If the last axes are not `event_shape`.
        """

        def score(prior: Prior, partition: Array) -> Array:
            is_outside = partition[0] != 0
            if self._validate_args:
                is_outside |= ~self.support(partition)
            return jnp.where(is_outside, -jnp.inf, prior.log_prob(partition != 0))

        return self._score(score, jnp.asarray(value))
