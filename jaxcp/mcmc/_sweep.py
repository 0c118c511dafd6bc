"""Barry and Hartigan's single-site Gibbs sweep."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcp._numerics import as_float, entry, tree_index, tree_where, with_entry
from jaxcp.blocks._base import Stats
from jaxcp.mcmc import _random
from jaxcp.mcmc._segments import suffixes, times, tree_entry
from jaxcp.mcmc._target import Move, Target, count_changes


class _Progress(NamedTuple):
    site: Array
    start: Array  # of the block that holds site - 1
    left: Stats  # from there up to the site
    changes: Array
    partition: Array


class Sweep(Move):
    """Redraw whether each time opens a block, from left to right, given all the others.

    A sweep costs O(n). What lies to the right of a time is as it was before the sweep, so one
    backward pass gives its statistics, and those to the left are carried along.
    """

    def apply(
        self, key: PRNGKey, target: Target, partition: Bool[Array, " n"]
    ) -> tuple[Bool[Array, " n"], Float[Array, ""]]:
        n, block, singles = target.n, target.block, target.singles
        right, ends = suffixes(block, singles, partition)
        scores = jax.vmap(target.weigh)(right, times(n), ends) + _random.logistic(key, (n,))

        def to_next_event(state: _Progress) -> _Progress:
            # Until a change is drawn or an old one is reached, the uncut block is the same.
            site, start, left, changes, drawn = state
            others, end = changes - entry(partition, site), entry(ends, site)
            uncut = target.weigh(block.merge(left, tree_entry(right, site)), start, end)
            threshold = uncut + (target.weigh_count(others) - target.weigh_count(others + 1))

            def stays_uncut(at: tuple[Array, Stats]) -> Array:
                site, left = at
                cut = target.weigh_inner(left, site - start) + entry(scores, site)
                return (site < end) & ~(cut > threshold)

            def advance(at: tuple[Array, Stats]) -> tuple[Array, Stats]:
                site, left = at
                return site + 1, block.merge(left, tree_entry(singles, site))

            # As a loop's test, the draw is a branch that the processor predicts and runs past.
            site, left = lax.while_loop(stays_uncut, advance, (site, left))
            is_cut = site < end
            return _Progress(
                site + is_cut,
                jnp.where(is_cut, site, start),
                tree_where(is_cut, tree_entry(singles, site), left),
                others + is_cut,
                with_entry(drawn, site, is_cut),
            )

        first = tree_index(singles, 0)
        blank = jnp.zeros(n + 1, bool)
        state = _Progress(jnp.int32(1), jnp.int32(0), first, count_changes(partition), blank)
        state = lax.while_loop(lambda state: state.site < n, to_next_event, state)
        return state.partition[:n], as_float(1)
