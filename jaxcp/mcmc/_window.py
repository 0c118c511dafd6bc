"""Draws by forward filtering and backward sampling: of a window at a time, or of everything."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcp import _random
from jaxcp._devices import bounded_while
from jaxcp._fields import require_integer
from jaxcp._model import ProductPartition
from jaxcp._numerics import as_float, entry, tree_where, with_entry
from jaxcp.blocks._base import Stats, empty_stats
from jaxcp.mcmc._filtering import Candidates, filter_and_draw
from jaxcp.mcmc._move import Move
from jaxcp.mcmc._segments import suffixes, times, tree_entry, tree_slice
from jaxcp.mcmc._target import Target, count_changes


class _Context(NamedTuple):
    """What a window needs to know of the times before it."""

    start: Array  # of the block that reaches the window
    left: Stats  # from there up to the window
    changes: Array  # in the whole partition


class Window(Move):
    """Tile the series with windows at a random offset, and redraw each in turn, given the rest.

    Unlike a sweep, this adds or removes both ends of a short block at once. A pass costs
    O(n · width). Each draw is exact under a Markov prior. Under any other, a Metropolis-Hastings
    test corrects for the curvature of log V.

    Attributes:
        width: The number of times in a window.

    Raises:
        ValueError: If `width` is below 1.
    """

    width: int = eqx.field(static=True, default=15)

    def __check_init__(self) -> None:
        require_integer(self, "width", 1)

    def apply(
        self, key: PRNGKey, target: Target, partition: Bool[Array, " n"]
    ) -> tuple[Bool[Array, " n"], Float[Array, ""]]:
        t = times(target.n)
        candidates = Candidates(t, target.singles, as_float(jnp.where(t > 0, 0, -jnp.inf)))
        return redraw_in_windows(key, target, candidates, partition, min(self.width, target.n))


def redraw_in_windows(
    key: PRNGKey, target: Target, candidates: Candidates, old: Bool[Array, " size"], width: int
) -> tuple[Bool[Array, " size"], Float[Array, ""]]:
    """Redraw which candidates are changes, `width` of them at a time.

    The first candidate is time 0, and any at time n are padding. Both have log odds of -inf,
    and the padding has empty links.
    """
    n, size, empty = target.n, len(old), empty_stats(target.block)
    offset = _random.below(_random.uniform(_random.branch(key, 0)), jnp.int32(width))
    most = (size + 2 * width - 2) // width
    uniforms = _random.uniform(key, (most, width + 2), jnp.float32)
    right, ends = suffixes(target.block, candidates.links, old)
    boundaries, used = jnp.append(candidates.sites, n), count_changes(candidates.sites < n)

    def padded(before: Array, leaf: Array, after: Array) -> Array:
        ends = (jnp.broadcast_to(end, (width, *leaf.shape[1:])) for end in (before, after))
        return jnp.concatenate([next(ends), leaf, next(ends)], dtype=leaf.dtype)

    early, late = (
        (Candidates(jnp.int32(site), empty, as_float(-jnp.inf)), False) for site in (0, n)
    )
    whole = jax.tree.map(padded, early, (candidates, old), late)

    def visit(state: tuple) -> tuple:
        number, context, drawn, shares = state
        first = number * width - offset
        after = jnp.minimum(first + width, size)
        runs_on = (after < used) & ~entry(old, after)
        rest, end = tree_where(runs_on, tree_entry((right, ends), after), (empty, after))
        window, was_cut = tree_slice(whole, first + width, width)
        filled = jnp.maximum(-first, 0), jnp.minimum(used - first, width)
        following = rest, entry(boundaries, end)
        context, cuts, share = _redraw_window(
            target, context, window, was_cut, entry(uniforms, number), following, filled
        )
        return number + 1, context, with_entry(drawn, number, cuts), shares + share

    context = _Context(jnp.int32(0), empty, count_changes(old))
    state = jnp.int32(0), context, jnp.zeros((most, width), bool), as_float(0)
    count, _, drawn, shares = bounded_while(
        lambda state: state[0] * width - offset < used, visit, state, most
    )
    return lax.dynamic_slice_in_dim(drawn.ravel(), offset, size), shares / count


def _redraw_window(
    target: Target,
    context: _Context,
    window: Candidates,
    old: Array,
    uniforms: Array,
    after: tuple[Stats, Array],
    filled: tuple[Array, Array],
) -> tuple[_Context, Array, Array]:
    width, outside = len(old), context.changes - count_changes(old)
    slope = target._tables.count_slope(outside)
    window, before = (
        window._replace(log_odds=window.log_odds + slope),
        (context.left, context.start),
    )
    cuts, last, starts, stats, met_nan = filter_and_draw(
        uniforms[:-1], target, before, window, after, filled
    )
    changes = outside + count_changes(cuts)
    accepted = target._tables.accepts_count(uniforms[-1], context.changes, changes, slope)
    old_last = jnp.where(old.any(), jnp.where(old, times(width), 0).max(), width)
    last, cuts, changes = tree_where(
        accepted, (last, cuts, changes), (old_last, old, context.changes)
    )
    share = as_float(jnp.where(met_nan, jnp.nan, accepted))
    return _Context(entry(starts, last), tree_entry(stats, last), changes), cuts, share


class Redraw(Move):
    """Draw the whole partition afresh with the exact engine, at a cost of O(n²).

    Attributes:
        count_bound: Under a prior that weighs the count, the most changes to draw. A partition
            with more stays as it is, so the move is still valid beside others that can pass it.

    Raises:
        ValueError: If `count_bound` is negative.
    """

    count_bound: int = eqx.field(static=True, default=255)

    def __check_init__(self) -> None:
        require_integer(self, "count_bound", 0)

    def apply(
        self, key: PRNGKey, target: Target, partition: Bool[Array, " n"]
    ) -> tuple[Bool[Array, " n"], Float[Array, ""]]:
        from jaxcp import exact

        prior = target._tables.prior
        model = ProductPartition(target.block, prior)
        drawn = exact.sample(key, model, target.y, count_bound=self.count_bound).partition
        most = self.count_bound if prior.tracks_count else target.n
        accepted = jnp.maximum(count_changes(partition), count_changes(drawn)) <= most
        return jnp.where(accepted, drawn, partition), as_float(accepted)
