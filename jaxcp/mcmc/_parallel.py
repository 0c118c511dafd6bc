"""Moves that are parallel along time.

Each holds some changes fixed as anchors, so that at most one other lies between any two, and then
redraws all the stretches between anchors at once.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jaxtyping import Array, Bool, Float

from jaxcp import _random
from jaxcp._numerics import float_limit, lookup, tree_where
from jaxcp.mcmc._move import Move
from jaxcp.mcmc._segments import prefixes, times, within_blocks
from jaxcp.mcmc._target import Target, count_changes

_RELEASE = 0.75  # the chance that `Jump` frees a change that follows an anchor


def _redraw_between(
    key: PRNGKey,
    target: Target,
    anchors: Bool[Array, " n"],
    log_odds_of_none: Callable[[Array, Array], Array],
) -> tuple[Bool[Array, " n"], Bool[Array, ""]]:
    """In each stretch, draw one change or none. The odds are a function of its start and end.

    Also say whether any weight was NaN or +inf.
    """
    t = times(target.n)
    left, starts = prefixes(target.block, target.singles, anchors)
    _, ends, after = target._tails(anchors)
    before = jnp.roll(jax.vmap(target._inner_weight)(left, starts, t + 1), 1)
    # A stretch's first time stands for leaving it uncut.
    scores = jnp.where(starts == t, log_odds_of_none(starts, ends), before)
    scores += after + _random.gumbel(key, (target.n,))
    _, best = within_blocks(lambda a, b: tree_where(b[0] > a[0], b, a), (scores, t), anchors)
    return anchors | ((lookup(best, ends - 1) == t) & (t > 0)), ~(before + after < jnp.inf).all()


class Shift(Move):
    """Redraw the position of every other change, anywhere between its two neighbours.

    It is a Gibbs draw that keeps the number of changes, so a schedule needs another move too.
    """

    def apply(
        self, key: PRNGKey, target: Target, partition: Bool[Array, " n"]
    ) -> tuple[Bool[Array, " n"], Float[Array, ""]]:
        parity_key = _random.branch(key, 0)
        labels = within_blocks(jnp.add, partition.astype(jnp.int32), jnp.zeros_like(partition))
        anchors = partition & (labels % 2 == (_random.uniform(parity_key) < 0.5))
        most = float_limit("max") / 2

        def keep_count(starts: Array, ends: Array) -> Array:
            return jnp.where(lookup(labels, ends - 1) > lookup(labels, starts), -jnp.inf, most)

        drawn, met_nan = _redraw_between(key, target, anchors, keep_count)
        return drawn, jnp.where(met_nan, jnp.nan, 1)


class Jump(Move):
    """Add, move or remove one change in each of many stretches at once.

    The changes are marked in order: one that follows an anchor is freed with probability r, and
    one that follows a freed change is an anchor. Given the anchors, a stretch then has the weight
    r with a change, and 1 - r without (1 if it is the last). The draw is exact under a Markov
    prior. Under any other, a Metropolis-Hastings test corrects for the curvature of log V.
    """

    def apply(
        self, key: PRNGKey, target: Target, partition: Bool[Array, " n"]
    ) -> tuple[Bool[Array, " n"], Float[Array, ""]]:
        coins = _random.uniform(_random.branch(key, 0), (target.n,))
        heads = partition & (coins < _RELEASE)
        # In a run of heads, the first change is freed, and the third, and so on.
        anchors = partition & ~within_blocks(jnp.logical_xor, heads, partition & ~heads)
        held = count_changes(anchors)
        slope = target._tables.count_slope(held + (_RELEASE * held).astype(jnp.int32))

        def odds(starts: Array, ends: Array) -> Array:
            unmarked = jnp.where(ends == target.n, 0, math.log(1 - _RELEASE))
            return unmarked - math.log(_RELEASE) - slope

        proposal, met_nan = _redraw_between(key, target, anchors, odds)
        counts = count_changes(partition), count_changes(proposal)
        accepted = target._tables.accepts_count(coins[0], *counts, slope)
        return jnp.where(accepted, proposal, partition), jnp.where(met_nan, jnp.nan, accepted)
