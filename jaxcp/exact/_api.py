"""The public functions of the exact engine."""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcp._fields import require_fixed
from jaxcp._model import ProductPartition, jit_on_compact_model
from jaxcp.exact import _nodes
from jaxcp.exact._estimates import Estimator, by_name, relevance_matrix, smooth
from jaxcp.exact._filter import NEGLIGIBLE, Filter, Rows, count_law, run_filter
from jaxcp.exact._gradient import evidence
from jaxcp.exact._least_squares import least_squares
from jaxcp.exact._ranking import rank
from jaxcp.exact._sample import draw_partitions
from jaxcp.exact._tiles import Tiles
from jaxcp.exact._weights import size_of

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
    """The posterior probability of every block.

    Attributes:
        matrix: Entry (i, j) is the probability that `y[i:j]` is a block.
        truncated: Whether the bound on the count may cut off more than 1e-6 of the posterior.
    """

    matrix: Float[Array, "n+1 n+1"]
    truncated: Bool[Array, ""]


class Chosen(NamedTuple):
    """One partition, or a stack of them.

    Attributes:
        partition: True at each time that opens a block. Entry 0 is false.
        truncated: Whether the bound on the count may cut off more than 1e-6 of the posterior.
    """

    partition: Bool[Array, "*draws n"]
    truncated: Bool[Array, ""]


class Ranking(NamedTuple):
    """Partitions, most probable first.

    Attributes:
        partitions: One in each row.
        probabilities: Their posterior probabilities. If the prior allows fewer than k partitions,
            the remaining rows have probability 0.
        truncated: Whether the bound on the count may cut off more than 1e-6 of the posterior.
    """

    partitions: Bool[Array, "k n"]
    probabilities: Float[Array, " k"]
    truncated: Bool[Array, ""]


def _checked_rows(model: ProductPartition, y: Series, count_bound: int | None) -> Rows:
    if not isinstance(model, ProductPartition):
        raise TypeError(f"the exact engine needs a ProductPartition, got {type(model).__name__}")
    require_fixed(model)
    size = size_of(model.block, y)
    model.prior.check_length(size)
    return Rows.plan(model.prior, size, count_bound)


@jax.jit(static_argnames="count_bound")
def filter_series(
    model: ProductPartition, y: Series, length: Length, count_bound: int | None
) -> Filter:
    """The forward pass, for drivers that reuse it."""
    rows = _checked_rows(model, y, count_bound)
    return run_filter(Tiles.of(model, y, length), rows)


@jit_on_compact_model("count_bound", "return_truncated")
def log_evidence(
    model: ProductPartition,
    y: Series,
    *,
    length: Length = None,
    count_bound: int | None = None,
    return_truncated: bool = False,
) -> Any:
    """The log of p(y), summed over all partitions.

    The sum is Yao's recursion (Loschi et al., section 3.1). With Z(j) for the first j values,
    Z(j) = Σ Z(i) c(j - i) m(y[i:j]) over i < j, for the prior's cohesion c and the block's marginal
    likelihood m. The result is differentiable in the model and in y, in memory linear in n.

    Args:
        model: A `ProductPartition` whose hyperparameters are numbers.
        y: The series, with time as its first axis. NaN is unobserved.
        length: How many leading entries of y count; by default all. It may be traced.
        count_bound: The most changes to track, 255 by default.
        return_truncated: Whether to return a flag rather than NaN when the bound matters.

    Returns:
        The log evidence, or NaN if the bound on the count cuts off more than 1e-6 of the
        posterior. With `return_truncated`, the sum within the bound and that flag instead.

    Raises:
        TypeError: If the model is not a `ProductPartition`, or holds a distribution.
        ValueError: If the shape of y does not suit the model.
    """
    rows = _checked_rows(model, y, count_bound)
    if _nodes.applies(model):
        value, truncated = _nodes.run_filter(model, y, length).log_evidence, jnp.bool_(False)
    else:
        value, truncated = evidence(Tiles.of(model, y, length), rows)
    if return_truncated:
        return value, truncated
    return value * jnp.where(truncated, jnp.nan, 1)  # a product, so the gradient is NaN too


@jit_on_compact_model("count_bound", "estimator", jits_itself=True)
def posterior(
    model: ProductPartition,
    y: Series,
    *,
    length: Length = None,
    count_bound: int | None = None,
    estimator: Estimator | None = None,
) -> Marginals:
    """The evidence, change probabilities, law of the count and product estimates.

    The product estimate at time t (Loschi et al., equation 5) is Σ r(i, j) E[θ | y[i:j]] over the
    blocks with i ≤ t < j, where r is the posterior probability of the block. Under `jit`, results
    that the caller does not use are not computed.

    Args:
        model: A `ProductPartition` whose hyperparameters are numbers.
        y: The series, with time as its first axis. NaN is unobserved.
        length: How many leading entries of y count; by default all. It may be traced.
        count_bound: The most changes to track, 255 by default.
        estimator: A function of `(block, stats)` to average in place of `block.estimates`.

    Returns:
        The `Marginals`. Estimates beyond `length` are NaN.

    Raises:
        TypeError: If the model is not a `ProductPartition`, or holds a distribution.
        ValueError: If the shape of y does not suit the model.
    """
    found = _marginals(model, y, length, count_bound, estimator)
    return found if estimator else found._replace(estimates=by_name(model.block, found.estimates))


@jax.jit(static_argnames=("count_bound", "estimator"))
def _marginals(
    model: ProductPartition,
    y: Series,
    length: Length,
    count_bound: int | None,
    estimator: Estimator | None,
) -> Marginals:
    rows = _checked_rows(model, y, count_bound)
    filtered: Any
    if estimator is None and _nodes.applies(model):
        filtered = _nodes.run_filter(model, y, length)
        change_prob, estimates = _nodes.smooth(model, filtered)
        law, neglected = _nodes.count_law(model, filtered, rows.counts)
    else:
        filtered = run_filter(Tiles.of(model, y, length), rows)
        change_prob, estimates = smooth(filtered, estimator)
        law, neglected = count_law(filtered, rows.counts)
    return Marginals(
        filtered.log_evidence, change_prob, law, estimates, neglected, neglected > NEGLIGIBLE
    )


@jit_on_compact_model("count_bound")
def relevance(
    model: ProductPartition, y: Series, *, length: Length = None, count_bound: int | None = None
) -> Relevance:
    """The posterior probability of every block, called its relevance (Loschi et al., equation 3).

    Of the exact engine's functions, only this one takes memory quadratic in n.

    Args:
        model: A `ProductPartition` whose hyperparameters are numbers.
        y: The series, with time as its first axis. NaN is unobserved.
        length: How many leading entries of y count; by default all. It may be traced.
        count_bound: The most changes to track, 255 by default.

    Returns:
        The `Relevance`, whose matrix is zero on and below the diagonal.

    Raises:
        TypeError: If the model is not a `ProductPartition`, or holds a distribution.
        ValueError: If the shape of y does not suit the model.
    """
    filtered = filter_series(model, y, length, count_bound)
    return Relevance(relevance_matrix(filtered), filtered.truncated)


@jit_on_compact_model("num_samples", "count_bound")
def sample(
    key: PRNGKey,
    model: ProductPartition,
    y: Series,
    num_samples: int | None = None,
    *,
    length: Length = None,
    count_bound: int | None = None,
) -> Chosen:
    """Draw independent partitions from the posterior.

    Each draw works back from the end of the series, and picks each block's start from its law given
    the block's end. One key gives different draws on a CPU and on an accelerator.

    Args:
        key: A JAX random key.
        model: A `ProductPartition` whose hyperparameters are numbers.
        y: The series, with time as its first axis. NaN is unobserved.
        num_samples: How many partitions to draw. None draws one, with no leading axis.
        length: How many leading entries of y count; by default all. It may be traced.
        count_bound: The most changes to track, 255 by default.

    Returns:
        A `Chosen` whose `partition` has shape (n,), or (num_samples, n).

    Raises:
        TypeError: If the model is not a `ProductPartition`, or holds a distribution.
        ValueError: If the shape of y does not suit the model.
    """
    filtered = filter_series(model, y, length, count_bound)
    return Chosen(draw_partitions(key, filtered, num_samples), filtered.truncated)


@jit_on_compact_model("k", "count_bound")
def top_partitions(
    model: ProductPartition,
    y: Series,
    k: int = 1,
    *,
    length: Length = None,
    count_bound: int | None = None,
) -> Ranking:
    """The k most probable partitions, with their posterior probabilities.

    The search is exact: a max-product pass gives each partial partition its best completion.

    Args:
        model: A `ProductPartition` whose hyperparameters are numbers.
        y: The series, with time as its first axis. NaN is unobserved.
        k: How many partitions to find.
        length: How many leading entries of y count; by default all. It may be traced.
        count_bound: The most changes to track, 255 by default.

    Returns:
        The `Ranking`, most probable first.

    Raises:
        TypeError: If the model is not a `ProductPartition`, or holds a distribution.
        ValueError: If the shape of y does not suit the model, or k is less than 1.
    """
    if k < 1:
        raise ValueError(f"k must be at least 1, got {k}")
    filtered = filter_series(model, y, length, count_bound)
    return Ranking(*rank(filtered, k), filtered.truncated)


@jit_on_compact_model("count_bound")
def least_squares_partition(
    model: ProductPartition, y: Series, *, length: Length = None, count_bound: int | None = None
) -> Chosen:
    """Dahl's estimate: the partition nearest to the probabilities that two times share a block.

    It minimises Σ (δ(i, j) - π(i, j))², where δ says whether the partition puts times i and j in
    one block and π is the posterior probability of that. The minimum is over all the partitions
    that the prior allows. Martínez and Mena (2014) use this estimate, minimised over draws.

    Args:
        model: A `ProductPartition` whose hyperparameters are numbers.
        y: The series, with time as its first axis. NaN is unobserved.
        length: How many leading entries of y count; by default all. It may be traced.
        count_bound: The most changes to track, 255 by default.

    Returns:
        A `Chosen` whose `partition` has shape (n,).

    Raises:
        TypeError: If the model is not a `ProductPartition`, or holds a distribution.
        ValueError: If the shape of y does not suit the model.
    """
    filtered = filter_series(model, y, length, count_bound)
    counts = None if model.prior.count_limit is None else len(filtered.final)
    return Chosen(least_squares(filtered, counts), filtered.truncated)
