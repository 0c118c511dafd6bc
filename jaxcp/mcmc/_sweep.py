"""Barry and Hartigan's single-site Gibbs sweep."""

from functools import partial
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcp import _random
from jaxcp._devices import by_device, unrolled
from jaxcp._numerics import as_float, entry, tree_index, tree_where, with_entry
from jaxcp.blocks._base import Stats, empty_stats
from jaxcp.mcmc._move import Move
from jaxcp.mcmc._segments import MOST_UNROLLED, times, tree_entry
from jaxcp.mcmc._target import Target, count_changes

_CHUNK_BITS = 4
_CHUNK = 1 << _CHUNK_BITS
_SHORTEST_CHUNKED = 512  # Below this, chunks do not repay their compile time.
_UNROLL = 10  # the times in one trip of the wide form's loop


class _Chunks(NamedTuple):
    """Runs of consecutive times, each of which one vector operation can test for a change."""

    before: Stats  # from the start of each time's chunk up to that time
    whole: Stats
    scores: Float[Array, "chunks width"]

    @classmethod
    def of(cls, target: Target, scores: Float[Array, " n"]) -> "_Chunks":
        count = target.n // _CHUNK

        def rows(leaf: Array) -> Array:
            return leaf[: count * _CHUNK].reshape(count, _CHUNK, *leaf.shape[1:])

        def extend(so_far: Stats, column: Stats) -> tuple[Stats, Stats]:
            return jax.vmap(target.block.merge)(so_far, column), so_far

        columns = jax.tree.map(lambda leaf: rows(leaf).swapaxes(0, 1), target.singles)
        nothing = jax.vmap(lambda _: empty_stats(target.block))(times(count))
        whole, before = lax.scan(extend, nothing, columns)
        return cls(jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), before), whole, rows(scores))

    def skip_uncut(
        self, target: Target, at: tuple[Array, Stats], start: Array, end: Array, threshold: Array
    ) -> tuple[Array, Stats]:
        """Pass over the whole chunks before `end` in which no change is drawn."""

        def has_no_cut(site: Array, left: Stats) -> Array:
            chunk = tree_entry(self, site >> _CHUNK_BITS)
            lefts = jax.vmap(target.block.merge, (None, 0))(left, chunk.before)
            cut = jax.vmap(target._inner_weight, (0, None, 0))(lefts, start, site + times(_CHUNK))
            return (cut + chunk.scores <= threshold).all()

        def can_skip(at: tuple[Array, Stats]) -> Array:
            fits = (at[0] & (_CHUNK - 1) == 0) & (at[0] + _CHUNK <= end)
            return lax.cond(fits, has_no_cut, lambda *_: False, *at)

        def skip(at: tuple[Array, Stats]) -> tuple[Array, Stats]:
            site, left = at
            whole = tree_entry(self.whole, site >> _CHUNK_BITS)
            return site + _CHUNK, target.block.merge(left, whole)

        return lax.while_loop(can_skip, skip, at)


class _Progress(NamedTuple):
    site: Array
    start: Array  # of the block that holds site - 1
    left: Stats  # from there up to the site
    changes: Array
    partition: Array
    met_nan: Array


def _threshold(
    target: Target, whole: Stats, start: Array, end: Array, others: Array
) -> tuple[Array, Array]:
    """What a cut of this block must beat, given so many other changes, and whether it is NaN.

    A cut whose own weight is NaN is made. The next sweep then finds that block, and reports it.
    """
    uncut = target.log_weight(whole, start, end)
    value = uncut + (target.log_count_weight(others) - target.log_count_weight(others + 1))
    return jnp.where(jnp.isnan(value), jnp.inf, value), ~(uncut < jnp.inf)


def _event_by_event(
    target: Target, partition: Array, right: Stats, ends: Array, scores: Array
) -> tuple[Array, Array]:
    n, block, singles = target.n, target.block, target.singles
    chunks = _Chunks.of(target, scores) if n >= _SHORTEST_CHUNKED else None

    def to_next_event(state: _Progress) -> _Progress:
        # Until a change is drawn or an old one is reached, the uncut block is the same.
        site, start, left, changes, drawn, met_nan = state
        others, end = changes - entry(partition, site), entry(ends, site)
        whole = block.merge(left, tree_entry(right, site))
        threshold, is_nan = _threshold(target, whole, start, end, others)
        if chunks is not None:
            site, left = chunks.skip_uncut(target, (site, left), start, end, threshold)
            end = jnp.minimum(end, (site | (_CHUNK - 1)) + 1)

        def stays_uncut(at: tuple[Array, Stats]) -> Array:
            site, left = at
            cut = target._inner_weight(left, start, site) + entry(scores, site)
            return (site < end) & (cut <= threshold)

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
            met_nan | is_nan,
        )

    first, blank = tree_index(singles, 0), jnp.zeros(n + 1, bool)
    state = _Progress(
        jnp.int32(1), jnp.int32(0), first, count_changes(partition), blank, jnp.bool_(False)
    )
    state = lax.while_loop(lambda state: state.site < n, to_next_event, state)
    return state.partition[:n], state.met_nan


def _time_by_time(
    target: Target, partition: Array, right: Stats, ends: Array, scores: Array
) -> tuple[Array, Array]:
    """The same draws by a loop of known length, whose every step serves a whole batch of chains."""
    merge = target.block.merge

    def visit(carry: tuple, here: tuple) -> tuple[tuple, Array]:
        (start, left, changes, met_nan), (site, single, was_cut, right, end, score) = carry, here
        others = changes - was_cut
        threshold, is_nan = _threshold(target, merge(left, right), start, end, others)
        is_cut = ~(target._inner_weight(left, start, site) + score <= threshold) & (site > 0)
        start, left = tree_where(is_cut, (site, single), (start, merge(left, single)))
        return (start, left, others + is_cut, met_nan | is_nan), is_cut

    carry = jnp.int32(0), empty_stats(target.block), count_changes(partition), jnp.bool_(False)
    inputs = times(target.n), target.singles, partition, right, ends, scores
    is_small = sum(leaf.size for leaf in jax.tree.leaves(carry[1])) <= MOST_UNROLLED
    carry, drawn = unrolled(partial(lax.scan, visit, carry, inputs), _UNROLL if is_small else 1)
    return drawn, carry[-1]


class Sweep(Move):
    """Redraw whether each time opens a block, from left to right, given all the others.

    A sweep costs O(n). What lies to the right of a time is as it was before the sweep, so one
    backward pass gives its statistics, and those to the left are carried along. The source is
    Barry and Hartigan, "A Bayesian analysis for change point problems" (1993).

    Attributes:
        metropolised: Lean towards flipping each time, which mixes faster than a Gibbs draw. At
            odds r in favour of a flip, it happens with probability r / ∛(1 + r³). Metropolis's
            min(1, r) would flip every even bet, and so could cycle.
    """

    metropolised: bool = eqx.field(static=True, default=False)

    _checks_target: ClassVar[bool] = True

    def _noise(self, key: PRNGKey, partition: Bool[Array, " n"]) -> Float[Array, " n"]:
        """A time opens a block if this plus its log odds is positive."""
        if not self.metropolised:
            return _random.logistic(key, partition.shape)
        push = _random.log_odds_against(_random.uniform(key, partition.shape, jnp.float32) ** 3) / 3
        return as_float(jnp.where(partition, -push, push))

    def apply(
        self, key: PRNGKey, target: Target, partition: Bool[Array, " n"]
    ) -> tuple[Bool[Array, " n"], Float[Array, ""]]:
        right, ends, weights = target._tails(partition)
        scores = weights + self._noise(key, partition)
        given = target, partition, right, ends, scores
        drawn, met_nan = by_device(lambda: _event_by_event(*given), lambda: _time_by_time(*given))
        # The noise is finite, so the scores can stand for weights that XLA would compute again.
        is_broken = met_nan | target._is_broken(scores, partition, drawn)
        return drawn, as_float(jnp.where(is_broken, jnp.nan, 1))
