"""The recursion over a bounded set of candidate starts, in linear time and memory.

After each chunk of ends, a group of starts is dropped for good if the current block is very
unlikely to have begun in it. While that keeps the groups within their slots, the result is the
exact posterior over the partitions that remain. A block so long that they overflow has its old
starts merged into a few groups, until it ends.
"""

import dataclasses
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcp._arrays import matmul
from jaxcp._model import ProductPartition
from jaxcp._numerics import entry, fast_exp, float_limit, tree_index, tree_where, with_entry
from jaxcp.blocks._ranges import pack, unpack
from jaxcp.exact._filter import Filter
from jaxcp.exact._forms import in_either_form, kept_apart
from jaxcp.exact._forward import Tables
from jaxcp.exact._merging import Groups, Merge, merged
from jaxcp.exact._pruned_tiles import LEVELS, WIDTH, Candidates, PrunedTiles
from jaxcp.exact._tile import Tile
from jaxcp.exact._weights import prepare

# A start can regain about as much as one more change would cost, so this is far below the
# precision that matters.
_LOG_FLOOR = -30.0


class Losses(NamedTuple):
    """After each chunk, the filtering probability of the starts dropped and of those merged."""

    discarded: Float[Array, "*chunks"]
    merged: Float[Array, "*chunks"]


class _Sums(NamedTuple):
    """For each end: the largest log term, the sum relative to it, and about where that term is."""

    peak: Float[Array, " width"]
    total: Float[Array, " width"]
    likely: Float[Array, " width"]

    @classmethod
    def nothing(cls) -> "_Sums":
        zeros = jnp.zeros(WIDTH)
        return cls(zeros - float_limit("max"), zeros, zeros)

    @classmethod
    def over_starts(cls, terms: Float[Array, "ends starts"], first_place: Array) -> "_Sums":
        # XLA would hand the maximum of a whole tile to a library, which is slower.
        peak = jnp.maximum(reduce(jnp.maximum, jnp.split(terms, 8, 1)).max(1), cls.nothing().peak)
        scaled = fast_exp(terms - peak[:, None])
        total = matmul(scaled, jnp.ones(WIDTH))
        # A mean is far cheaper than an argmax, and only the order of a search depends on it.
        mean = matmul(scaled, jnp.arange(WIDTH, dtype=float)) / jnp.maximum(total, 1)
        return cls(peak, total, first_place + mean)

    def plus(self, other: "_Sums") -> "_Sums":
        is_peak, smaller = other.peak > self.peak, fast_exp(-jnp.abs(other.peak - self.peak))
        larger, rest = tree_where(is_peak, (other, self.total), (self, other.total))
        return larger._replace(total=larger.total + smaller * rest)

    @property
    def log_total(self) -> Array:
        return self.peak + jnp.log(self.total)


def _add_own_starts(
    sums: _Sums, by_start: Float[Array, "starts ends"], first: Array, first_place: Array
) -> _Sums:
    """Step through a chunk's own starts, of which the first has the log weight `first`."""

    def add_start(start: Array, carry: tuple[_Sums, Array]) -> tuple[_Sums, Array]:
        sums, opened = carry
        sums = sums.plus(_Sums(opened + entry(by_start, start), jnp.ones(()), first_place + start))
        return sums, jax.tree.map(lambda leaf: entry(leaf, start), sums).log_total

    return lax.fori_loop(jnp.int32(0), jnp.int32(WIDTH), add_start, (sums, first))[0]


class _Slots(NamedTuple):
    """The candidates at the end of a chunk, with the log probability that the current block began
    in each group, and at its likeliest start. Both are infinite for a group too new to judge.
    """

    groups: Int[Array, " slots"]
    since: Float[Array, "slots fields"]
    log_mass: Float[Array, " slots"]
    log_peak: Float[Array, " slots"]


def _survivors(
    tiles: PrunedTiles,
    alive: Candidates,
    log_masses: Float[Array, "slots 2"],
    chunk: Array,
    whole_chunk: Float[Array, " fields"],
) -> tuple[_Slots, Int[Array, ""], Float[Array, ""]]:
    """Add this chunk's starts and drop the unlikely groups: the rest, their number, the loss."""
    since = tiles.extended(alive.since.T, whole_chunk).T
    slots = jnp.arange(len(alive.groups))
    groups = with_entry(alive.groups, alive.number, chunk)
    # A start too recent to close a block has had no chance to earn any weight.
    is_recent = (chunk + 1) * WIDTH - tiles.groups.extents[groups, 1] < tiles.weigher.min_length
    log_masses = jnp.where((is_recent | (slots == alive.number))[:, None], jnp.inf, log_masses)
    log_masses = jnp.where(slots[:, None] <= alive.number, log_masses, -jnp.inf)
    found = _Slots(
        groups, with_entry(since, alive.number, pack(tiles.block.empty())), *log_masses.T
    )

    floor: ArrayLike = _LOG_FLOOR
    if tiles.weigher.opening is not None:
        # Where a change is all but ruled out, no new start can stand in for an old one.
        floor = jnp.minimum(
            floor, entry(tiles.weigher.opening, (chunk + 1) * WIDTH) + _LOG_FLOOR / 2
        )
    is_kept = found.log_mass > floor
    discarded = jnp.where(is_kept, 0, jnp.exp(found.log_mass)).sum()
    order = jnp.flatnonzero(is_kept, size=len(slots))
    return tree_index(found, order), is_kept.sum(dtype=jnp.int32), discarded


def _cheapest_pair(
    extents: Int[Array, "slots 3"], slots: _Slots, number: Array, end: Array
) -> Array:
    """The first of two neighbours whose merge moves the least mass, the least far for its age."""
    masses, peaks = jnp.exp(slots.log_mass), jnp.exp(slots.log_peak)
    moved = masses[:-1] + masses[1:] - jnp.maximum(peaks[:-1], peaks[1:])
    oldest, newest = extents[:-1, 0], extents[1:, 1]
    costs = jnp.maximum(moved, jnp.exp(_LOG_FLOOR)) * (newest - oldest) / (end - newest)
    is_allowed = (jnp.arange(len(costs)) < number - 1) & jnp.isfinite(masses[:-1] + masses[1:])
    return jnp.where(is_allowed, costs, jnp.inf).argmin().astype(jnp.int32)


def _merge_down(
    tiles: PrunedTiles,
    opened: Float[Array, "chunks 1 width"],
    log_total: Array,
    chunk: Array,
    slots: _Slots,
    counts: tuple[Array, Array],
    limit: Array,
) -> tuple[Groups, Merge | None, _Slots, tuple[Array, Array], Array]:
    """Merge groups until `limit` are left. `counts` are the groups alive and the merges so far."""
    end = chunk * WIDTH + (WIDTH - 1)

    def log_mass(start: Array, packed: Array, log_factor: Array) -> Array:
        weight = tiles.weigher(unpack(tiles.block, packed), start, end, jnp.zeros(()))
        return opened.ravel()[start] + weight + log_factor - log_total

    def merge_pair(state: tuple) -> tuple:
        groups, merges, slots, (number, done), moved = state
        first = _cheapest_pair(groups.extents[slots.groups], slots, number, end)
        pair = jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, first, 2), slots)
        both = tree_index(groups, pair.groups)
        both = both._replace(suffixes=jax.vmap(tiles.extended)(both.suffixes, pair.since))
        over_both = partial(jax.vmap(jax.vmap(log_mass, (0, 1, 0))), *both[:3])
        log_masses = kept_apart(over_both, chunk, (2, WIDTH)).ravel()
        group, bins, shares, not_kept = merged(both, log_masses, chunk)

        name = tiles.shape[0] + done
        merge = Merge(name, chunk, pair.groups, both.extents[:, 2], bins, shares)
        slot = name, pack(tiles.block.empty()), jnp.logaddexp(*pair.log_mass), pair.log_peak.max()
        places = jnp.arange(len(slots.groups))
        slots = tree_index(slots, jnp.minimum(places + (places > first), len(places) - 1))
        return (
            _with_row(groups, name, group),
            _with_row(merges, done, merge),
            _with_row(slots, first, _Slots(*slot)),
            (number - 1, done + 1),
            moved + not_kept,
        )

    state = tiles.groups, tiles.merges, slots, counts, jnp.zeros(())
    return lax.while_loop(lambda state: state[3][0] > limit, merge_pair, state)


def _with_row(tables: Any, index: Array, row: Any) -> Any:
    return jax.tree.map(lambda table, leaf: with_entry(table, index, leaf), tables, row)


def _groups_when_crowded(slots: int, min_length: int) -> int:
    """Few, so that a long quiet block costs little more than short ones do: 8 of 64, 128 of 256."""
    recent = min_length // WIDTH
    return min(max((slots - recent) ** 2 // 512, 8) + recent, slots)


def _unvisited(model: ProductPartition, y: ArrayLike, length: ArrayLike, slots: int) -> PrunedTiles:
    """The tiles before the first chunk: no group is alive, and none has merged."""
    weigher, singles, last_cohesion, count_weights = prepare(model, y, length, WIDTH)
    chunks, zero = len(last_cohesion), jnp.int32(0)
    suffixes = prefixes = jnp.zeros((chunks, len(singles), WIDTH))
    within = jnp.zeros((chunks, LEVELS, len(singles), WIDTH))
    starts = jnp.arange(chunks * WIDTH, dtype=jnp.int32).reshape(chunks, WIDTH)
    extents = jnp.column_stack([starts[:, 0], starts[:, -1], starts[:, 0] // WIDTH])
    groups, merges = Groups(starts, suffixes, jnp.zeros(starts.shape), extents), None
    if chunks > slots:  # Each merge leaves one group fewer, so there are fewer than the chunks.
        groups = jax.tree.map(lambda leaf: jnp.concatenate([leaf, leaf]), groups)
        one, two, both = (jnp.zeros((chunks, *n), jnp.int32) for n in ((), (2,), (2 * WIDTH,)))
        merges = Merge(one, one, two, two, both, jnp.zeros(both.shape))
    since = jnp.tile(pack(model.block.empty()), (slots + 1, 1))
    none = Candidates(jnp.zeros(slots + 1, jnp.int32), since, zero, zero)
    shared = weigher, singles[None], last_cohesion, count_weights
    return PrunedTiles(*shared, prefixes, within, groups, merges, none)


@in_either_form
def _run(tiles: PrunedTiles) -> tuple[Filter, Losses]:
    chunks, slots = tiles.shape[0], len(tiles.candidates.groups) - 1
    few = _groups_when_crowded(slots, tiles.weigher.min_length)

    def fill_chunk(carry: tuple, chunk: Array) -> tuple[tuple, tuple]:
        opened, first, groups, merges, alive, is_crowded = carry
        own, everything = tiles.tile(chunk), slice(None)
        prefixes, suffixes = own.between(0, everything), own.between(everything, -1)
        groups = groups._replace(suffixes=with_entry(groups.suffixes, chunk, suffixes))
        current = dataclasses.replace(tiles, groups=groups, merges=merges)

        def add_tile(state: tuple[Array, _Sums, Array], tile: Tile) -> tuple[Array, _Sums, Array]:
            slot, sums, at_last = state
            terms = tile.weighted_by(tile.at_starts(opened)[0]).log_weights()
            part = _Sums.over_starts(terms, slot * WIDTH)
            last = tree_index(part, -1)
            at_last = with_entry(at_last, slot, jnp.stack([last.log_total, last.peak]))
            return slot + 1, sums.plus(part), at_last

        state = jnp.int32(0), _Sums.nothing(), jnp.zeros((slots + 1, 2))
        _, sums, at_last = current.fold_over(alive, chunk, prefixes, add_tile, state)
        by_start = own.log_weights().T
        sums = tiles.as_small_loop(_add_own_starts)(sums, by_start, first, alive.number * WIDTH)
        closed, likely = sums.log_total, (sums.likely + 0.5).astype(jnp.int32)
        opened = with_entry(opened, chunk, jnp.append(first, closed[:-1])[None])

        at_last -= closed[-1]
        kept, number, discarded = _survivors(current, alive, at_last, chunk, prefixes[:, -1])
        # In the padding no evidence would ever prune a start, and none is needed.
        goes_on = (chunk + 1) * WIDTH < tiles.n
        counts, moved = (jnp.where(goes_on, number, 0), alive.merges), jnp.zeros(())
        if merges is not None:
            is_long = (chunk - slots) * WIDTH >= groups.extents[kept.groups[0], 0]
            is_crowded = (counts[0] > slots) | (is_crowded & is_long)
            groups, merges, kept, counts, moved = _merge_down(
                current, opened, closed[-1], chunk, kept, counts, jnp.where(is_crowded, few, slots)
            )
        carry = opened, closed[-1], groups, merges, Candidates(*kept[:2], *counts), is_crowded
        losses = Losses(jnp.where(goes_on, discarded, 0), moved)
        return carry, (closed[None], likely, losses, (alive, prefixes, own.levels()))

    opened = jnp.full((chunks, 1, WIDTH), -jnp.inf)
    carry = opened, jnp.zeros(()), tiles.groups, tiles.merges, tiles.candidates, jnp.bool_(False)
    (opened, _, groups, merges, *_), (closed, likely, losses, recorded) = lax.scan(
        fill_chunk, carry, jnp.arange(chunks, dtype=jnp.int32)
    )
    fields = dict(zip(("candidates", "prefixes", "within"), recorded, strict=True))
    tiles = dataclasses.replace(tiles, groups=groups, merges=merges, **fields)
    logs = Tables(opened, closed)
    log_evidence = logs.closed_at(tiles.n - 1)[0] + tiles.count_weights[0]
    return Filter(
        tiles, logs, None, jnp.ones(1), log_evidence, jnp.zeros(()), False, likely
    ), losses


@jax.jit(static_argnames="slots")
def pruned_filter(
    model: ProductPartition, y: Float[ArrayLike, "size ..."], length: Int[ArrayLike, ""], slots: int
) -> tuple[Filter, Losses]:
    """The forward pass for a Markov prior, with at most `slots` earlier groups of starts alive."""
    return _run(_unvisited(model, y, length, slots))
