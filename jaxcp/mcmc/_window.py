"""Draws by forward filtering and backward sampling: of a window at a time, or of everything."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcp._hyperparameters import require_integer
from jaxcp._model import ProductPartition
from jaxcp._numerics import as_float, entry, finite_or_zero, log, tree_where, with_entry
from jaxcp.blocks._base import Stats, empty_stats
from jaxcp.mcmc import _random
from jaxcp.mcmc._segments import suffixes, times, tree_entry
from jaxcp.mcmc._target import Move, Target, count_changes


class _Context(NamedTuple):
    """What a window needs to know of the times before it."""

    start: Array  # of the block that reaches the window
    left: Stats  # from there up to the window
    changes: Array  # in the whole partition


def _relative(log_weights: Array) -> tuple[Array, Array]:
    peak = finite_or_zero(log_weights.max())
    return jnp.exp(log_weights - peak), peak


def _choose(uniform: Array, weights: Array) -> Array:
    cumulative = jnp.cumsum(weights)
    return jnp.argmax((cumulative >= uniform * cumulative[-1]) & (weights > 0)).astype(jnp.int32)


class Window(Move):
    """Tile the series with windows at a random offset, and redraw each in turn, given the rest.

    Unlike a sweep, this adds or removes both ends of a short block at once. A pass costs
    O(n · width). Each draw is exact under a Markov prior. Under any other, a Metropolis-Hastings
    test corrects for the curvature of log V.
    """

    width: int = eqx.field(static=True, default=15)

    def __check_init__(self) -> None:
        require_integer(self, "width", 1)

    def apply(
        self, key: PRNGKey, target: Target, partition: Bool[Array, " n"]
    ) -> tuple[Bool[Array, " n"], Float[Array, ""]]:
        n, width = target.n, min(self.width, target.n)
        offset_key = _random.branch(key, 0)
        offset = _random.below(_random.uniform(offset_key), jnp.int32(width))
        num_windows = (n + 2 * width - 2) // width
        sites = times(num_windows * width).reshape(num_windows, width) - offset
        old = partition.at[sites].get(mode="fill", fill_value=False, wrap_negative_indices=False)
        right, ends = suffixes(target.block, target.singles, partition)
        empty = empty_stats(target.block)

        def visit(context: _Context, inputs: tuple[Array, ...]) -> tuple[_Context, tuple]:
            after = jnp.minimum(inputs[0][-1] + 1, n)
            runs_on = (after < n) & ~entry(partition, after)
            beyond = tree_where(
                runs_on, (tree_entry(right, after), entry(ends, after)), (empty, after)
            )
            return _redraw_window(target, context, *inputs, *beyond)

        context = _Context(jnp.int32(0), empty, count_changes(partition))
        uniforms = _random.uniform(key, (num_windows, width + 2))
        _, (cuts, accepted) = lax.scan(visit, context, (sites, old, uniforms))
        share = as_float(accepted.sum(dtype=jnp.int32)) / num_windows
        return lax.dynamic_slice_in_dim(cuts.ravel(), offset, n), share


def _redraw_window(
    target: Target,
    context: _Context,
    sites: Array,
    old: Array,
    uniforms: Array,
    beyond: Stats,
    end: Array,
) -> tuple[_Context, tuple[Array, Array]]:
    """Lane i follows the block that opens at `sites[i]`, and a last lane the one before them."""
    n, block, width = target.n, target.block, len(sites)
    lanes, starts = times(width + 1), jnp.append(jnp.clip(sites, 0, n), context.start)
    outside = context.changes - count_changes(old)
    slope, empty = target.count_slope(outside), empty_stats(block)

    def forward(carry: tuple[Stats, Array], lane: Array) -> tuple[tuple[Stats, Array], Array]:
        stats, opened = carry
        site = entry(sites, lane)
        lengths = jnp.clip(site - starts, 0, n)
        weights, peak = _relative(opened + jax.vmap(target.weigh_inner)(stats, lengths))
        here = jnp.where((site > 0) & (site < n), log(weights.sum()) + peak + slope, -jnp.inf)
        is_real = (site >= 0) & (site < n)
        single = tree_where(is_real, tree_entry(target.singles, jnp.maximum(site, 0)), empty)
        grow = jax.vmap(lambda own, i: tree_where(i == lane, single, block.merge(own, single)))
        return (grow(stats, lanes), jnp.where(lanes == lane, here, opened)), weights

    stats = jax.vmap(lambda i: tree_where(i == width, context.left, empty))(lanes)
    opened = as_float(jnp.where(lanes == width, 0, -jnp.inf))
    (stats, opened), weights = lax.scan(forward, (stats, opened), lanes[:-1])
    closed = jax.vmap(lambda own, start: target.weigh(block.merge(own, beyond), start, end))
    last = _choose(uniforms[width], _relative(opened + closed(stats, starts))[0])

    def backward(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        lane, cuts, count = state
        earlier = _choose(entry(uniforms, lane), entry(weights, lane))
        earlier = jnp.where(earlier < lane, earlier, width)  # so that even NaN ends the loop
        return earlier, with_entry(cuts, lane, jnp.bool_(True)), count + 1

    state = last, jnp.zeros(width, bool), outside
    _, cuts, changes = lax.while_loop(lambda state: state[0] < width, backward, state)
    accepted = target.accepts_count(uniforms[-1], context.changes, changes, slope)
    old_last = jnp.where(old.any(), jnp.where(old, lanes[:-1], 0).max(), width)
    last, cuts, changes = tree_where(
        accepted, (last, cuts, changes), (old_last, old, context.changes)
    )
    return _Context(entry(starts, last), tree_entry(stats, last), changes), (cuts, accepted)


class Redraw(Move):
    """Draw the whole partition afresh with the exact engine, at a cost of O(n²).

    Attributes:
        count_bound: Under a prior that weighs the count, the most changes to draw. A partition
            with more stays as it is, so the move is still valid beside others that can pass it.
    """

    count_bound: int = eqx.field(static=True, default=255)

    def __check_init__(self) -> None:
        require_integer(self, "count_bound", 0)

    def apply(
        self, key: PRNGKey, target: Target, partition: Bool[Array, " n"]
    ) -> tuple[Bool[Array, " n"], Float[Array, ""]]:
        from jaxcp import exact

        prior = target.tables.prior
        model = ProductPartition(target.block, prior)
        drawn = exact.sample(key, model, target.y, count_bound=self.count_bound).partition
        most = self.count_bound if prior.tracks_count else target.n
        accepted = jnp.maximum(count_changes(partition), count_changes(drawn)) <= most
        return jnp.where(accepted, drawn, partition), as_float(accepted)
