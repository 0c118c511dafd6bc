"""The exact posterior of a node block under independent changes, in time n × nodes.

Given its node, a block's likelihood is a product over times. So the node is the state of a hidden
Markov chain, which either stays or is drawn afresh. With a minimum length m, a block enters the
recursion at its m-th time, with the likelihood of all m.

The passes have one form. They are `per_device` so that a TPU fences the user's densities.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcp._devices import per_device
from jaxcp._model import ProductPartition
from jaxcp._numerics import as_float
from jaxcp.blocks._nodes import has_nodes, window_sums
from jaxcp.priors._independent import ChangeOdds, has_independent_changes

_IMPOSSIBLE = -1e30  # It stands for -inf, whose gradients are NaN.


def applies(model: ProductPartition) -> bool:
    """Whether this recursion can take the place of the general one."""
    return has_nodes(model.block) and has_independent_changes(model.prior)


class NodeFilter(NamedTuple):
    """The forward pass. Each row is conditional on a block's ending at that time.

    Attributes:
        weights: The law of the block's node.
        entered: Given the node, the probability that the block is no longer than it must be.
    """

    log_evidence: Float[Array, ""]
    weights: Float[Array, "size nodes"]
    entered: Float[Array, "size nodes"]
    n: Int[ArrayLike, ""]


def _floored(log_weights: Array) -> Array:
    return jnp.where(log_weights <= _IMPOSSIBLE, _IMPOSSIBLE, log_weights)


@per_device
def run_filter(model: ProductPartition, y: ArrayLike, length: ArrayLike | None) -> NodeFilter:
    """Filter the first `length` values of y. It is differentiable."""
    block: Any = model.block
    y, shortest = as_float(y), model.prior.min_length
    n: Any = len(y) if length is None else length
    times, log_masses = jnp.arange(len(y)), block._nodes.log_masses
    y = jnp.where((times < n).reshape(-1, *[1] * (y.ndim - 1)), y, jnp.nan)
    likelihoods = block._node_log_likelihoods(block.statistics(y))
    odds = ChangeOdds.of(model.prior, n, len(y))
    opening = jnp.pad(odds.log_odds, (shortest - 1, 0))[: len(y)]

    def step(carry: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (running, closed), (latest, window, log_odds) = carry, inputs
        entering = _floored(closed[0] + log_odds + log_masses + window)
        running = jnp.logaddexp(_floored(running + latest), entering)
        # Subtracting the peak keeps float32 accurate over a long series.
        peak = lax.stop_gradient(running.max())
        weights = jnp.exp(running - peak)
        shift = jnp.where(peak > _IMPOSSIBLE / 2, peak, 0)
        total = jnp.log(weights.sum()) + (peak - shift)
        carry = running - shift, jnp.append(closed[1:] - shift, total)
        return carry, (shift, total, weights / weights.sum(), jnp.exp(entering - running))

    closed = as_float(jnp.where(jnp.arange(shortest) == shortest - 1, 0, _IMPOSSIBLE))
    start = as_float(jnp.full(len(log_masses), _IMPOSSIBLE)), closed
    inputs = likelihoods, window_sums(likelihoods, shortest), opening
    shifts, totals, weights, entered = lax.scan(step, start, inputs)[1]
    total = jnp.where(times < n, shifts, 0).sum() + totals[n - 1] + odds.log_no_change
    return NodeFilter(jnp.where(total < _IMPOSSIBLE / 2, -jnp.inf, total), weights, entered, n)


@per_device
def smooth(model: ProductPartition, filtered: NodeFilter) -> tuple[Array, dict[str, Array]]:
    """The change probabilities and the product estimates."""
    block: Any = model.block
    shortest, times = model.prior.min_length, jnp.arange(len(filtered.weights))
    names, columns = zip(*block._nodes.values.items(), strict=True)
    values = jnp.stack(columns)

    def step(carry: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (running, closing), (weights, entered, is_last) = carry, inputs
        running = running + (closing[0] + is_last) * weights
        entering = running * entered
        staying, opened = running - entering, entering.sum()
        sums = (values * staying).sum(1), (values * entering).sum(1)
        return (staying, jnp.append(closing[1:], opened)), (opened, *sums)

    start = jnp.zeros_like(filtered.weights[0]), as_float(jnp.zeros(shortest))
    inputs = filtered.weights, filtered.entered, times == filtered.n - 1
    opened, of_long, of_short = lax.scan(step, start, inputs, reverse=True)[1]
    change_prob = jnp.pad(opened, (0, shortest - 1))[shortest - 1 :].at[0].set(0)
    means = of_long + window_sums(of_short[::-1], shortest)[::-1]
    means = jnp.where(times[:, None] < filtered.n, means, jnp.nan)
    estimates = jax.vmap(block.at_time)(dict(zip(names, means.T, strict=True)), times)
    validity = jnp.where(jnp.isfinite(filtered.log_evidence), 1, jnp.nan)
    return jax.tree.map(lambda path: path * validity, (change_prob.clip(0, 1), estimates))


def count_law(
    model: ProductPartition, filtered: NodeFilter, counts: int
) -> tuple[Float[Array, " counts"], Float[Array, ""]]:
    """The law of the number of changes below `counts`, and the mass beyond."""
    shortest, (size, nodes) = model.prior.min_length, filtered.weights.shape

    # Laws are of the number of blocks, and their last entry collects all larger numbers.
    def step(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple, Array]:
        (by_node, closed), (weights, entered) = carry, inputs
        one_more = jnp.append(0, closed[0, :-1]).at[-1].add(closed[0, -1])
        by_node = by_node * (1 - entered) + one_more[:, None] * entered
        law = (by_node * weights).sum(1)
        return (by_node, jnp.vstack([closed[1:], law])), law

    closed = as_float(jnp.zeros((shortest, counts + 2)).at[:, 0].set(1))
    start = as_float(jnp.zeros((counts + 2, nodes))), closed
    law = lax.scan(step, start, (filtered.weights, filtered.entered), size)[1][filtered.n - 1]
    law = law * jnp.where(jnp.isfinite(filtered.log_evidence), 1, jnp.nan)
    return law[1:-1], law[-1]
