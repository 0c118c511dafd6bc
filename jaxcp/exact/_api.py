"""The public functions of the exact engine. The package docstring has their shared arguments."""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcp._hyperparameters import require_fixed
from jaxcp._model import ProductPartition
from jaxcp.exact._estimates import Estimator, relevance_matrix, smooth
from jaxcp.exact._filter import NEGLIGIBLE, Filter, Rows, count_law, run_filter
from jaxcp.exact._gradient import evidence
from jaxcp.exact._least_squares import least_squares
from jaxcp.exact._ranking import rank
from jaxcp.exact._sample import draw_partition
from jaxcp.exact._tiles import Tiles

Series: TypeAlias = Float[ArrayLike, "n ..."]
Length: TypeAlias = Int[ArrayLike, ""] | None


class Marginals(NamedTuple):
    """The posterior's marginal summaries.

    Attributes:
        log_evidence: log p(y).
        change_prob: The probability that each time opens a block.
        num_changes_prob: Entry k is P(k changes), up to the bound on the count.
        estimates: The product estimate of each parameter at each time.
        neglected_mass: An upper bound on the posterior mass beyond the bound on the count.
        truncated: Whether that exceeds 1e-6. Under a Markov prior only `num_changes_prob` is
            then cut short; under any other, all results are conditional on the bound.
    """

    log_evidence: Float[Array, ""]
    change_prob: Float[Array, " n"]
    num_changes_prob: Float[Array, " counts"]
    estimates: dict[str, Float[Array, " n"]]
    neglected_mass: Float[Array, ""]
    truncated: Bool[Array, ""]


class Relevance(NamedTuple):
    """`matrix[i, j]` is the posterior probability that `y[i:j]` is a block."""

    matrix: Float[Array, "n+1 n+1"]
    truncated: Bool[Array, ""]


class Chosen(NamedTuple):
    """One partition, or a stack of them."""

    partition: Bool[Array, "*draws n"]
    truncated: Bool[Array, ""]


class Ranking(NamedTuple):
    """Partitions, most probable first. Any rows beyond the support have probability 0."""

    partitions: Bool[Array, "k n"]
    probabilities: Float[Array, " k"]
    truncated: Bool[Array, ""]


def _prepare(
    model: ProductPartition, y: Series, length: Length, count_bound: int | None
) -> tuple[Tiles, Rows]:
    if not isinstance(model, ProductPartition):
        raise TypeError(f"the exact engine needs a ProductPartition, got {type(model).__name__}")
    require_fixed(model)
    tiles = Tiles.of(model, y, length)
    return tiles, Rows.plan(model.prior, tiles.size, count_bound)


@jax.jit(static_argnames="count_bound")
def filter_series(
    model: ProductPartition, y: Series, length: Length, count_bound: int | None
) -> Filter:
    """The forward pass, for drivers that reuse it."""
    return run_filter(*_prepare(model, y, length, count_bound))


@jax.jit(static_argnames=("count_bound", "return_truncated"))
def log_evidence(
    model: ProductPartition,
    y: Series,
    *,
    length: Length = None,
    count_bound: int | None = None,
    return_truncated: bool = False,
) -> Any:
    """log p(y), summed over all partitions. It is differentiable in the model and in y.

    Returns:
        The log evidence, or NaN if the bound on the count cuts off more than 1e-6 of the
        posterior. With `return_truncated`, the sum within the bound and that flag instead.
    """
    value, truncated = evidence(*_prepare(model, y, length, count_bound))
    if return_truncated:
        return value, truncated
    return value * jnp.where(truncated, jnp.nan, 1)  # a product, so the gradient is NaN too


@jax.jit(static_argnames=("count_bound", "estimator"))
def posterior(
    model: ProductPartition,
    y: Series,
    *,
    length: Length = None,
    count_bound: int | None = None,
    estimator: Estimator | None = None,
) -> Marginals:
    """The evidence, change probabilities, law of the count and product estimates.

    Under `jit`, results that the caller does not use are not computed. `estimator(block, stats)`
    replaces `block.estimates` as the quantity to average over blocks.
    """
    tiles, rows = _prepare(model, y, length, count_bound)
    filtered = run_filter(tiles, rows)
    change_prob, estimates = smooth(filtered, estimator)
    law, neglected = count_law(filtered, rows.counts)
    return Marginals(
        filtered.log_evidence, change_prob, law, estimates, neglected, neglected > NEGLIGIBLE
    )


@jax.jit(static_argnames="count_bound")
def relevance(
    model: ProductPartition, y: Series, *, length: Length = None, count_bound: int | None = None
) -> Relevance:
    """The posterior probability of every block. Only this takes memory quadratic in n."""
    filtered = filter_series(model, y, length, count_bound)
    return Relevance(relevance_matrix(filtered), filtered.truncated)


@jax.jit(static_argnames=("num_samples", "count_bound"))
def sample(
    key: PRNGKey,
    model: ProductPartition,
    y: Series,
    num_samples: int | None = None,
    *,
    length: Length = None,
    count_bound: int | None = None,
) -> Chosen:
    """Independent posterior draws: one partition, or a stack of `num_samples`."""
    filtered = filter_series(model, y, length, count_bound)
    if num_samples is None:
        return Chosen(draw_partition(key, filtered), filtered.truncated)
    draws = jax.vmap(draw_partition, (0, None))(jax.random.split(key, num_samples), filtered)
    return Chosen(draws, filtered.truncated)


@jax.jit(static_argnames=("k", "count_bound"))
def top_partitions(
    model: ProductPartition,
    y: Series,
    k: int = 1,
    *,
    length: Length = None,
    count_bound: int | None = None,
) -> Ranking:
    """The k most probable partitions, with their posterior probabilities."""
    if k < 1:
        raise ValueError(f"k must be at least 1, got {k}")
    filtered = filter_series(model, y, length, count_bound)
    return Ranking(*rank(filtered, k), filtered.truncated)


@jax.jit(static_argnames="count_bound")
def least_squares_partition(
    model: ProductPartition, y: Series, *, length: Length = None, count_bound: int | None = None
) -> Chosen:
    """Dahl's estimate: the partition nearest to the probabilities that two times share a block."""
    filtered = filter_series(model, y, length, count_bound)
    counts = None if model.prior.count_limit is None else len(filtered.final)
    return Chosen(least_squares(filtered, counts), filtered.truncated)
