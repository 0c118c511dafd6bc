"""One chain's loop, which keeps running summaries in place of draws."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from jaxcp import _random
from jaxcp._numerics import as_float, entry, with_entry
from jaxcp.mcmc._one_kernel import one_kernel
from jaxcp.mcmc._protocol import Sampler, State
from jaxcp.mcmc._segments import blank_stack, tree_with_entry
from jaxcp.mcmc._target import count_changes


class Plan(eqx.Module):
    """Iterations run from -num_warmup up to num_samples. From 0, each stride ends in a draw.

    A chain has room for `num_slots` draws, which each call of `advance` fills from the first.
    """

    num_warmup: int = eqx.field(static=True)
    num_samples: int = eqx.field(static=True)
    stride: int = eqx.field(static=True)
    num_slots: int = eqx.field(static=True)


def site_marks(n: int) -> UInt32[np.ndarray, " n"]:
    """A fixed random word for each time."""
    return np.random.default_rng(0).integers(2**32, size=n, dtype=np.uint32)


def fingerprint(partition: Bool[Array, "*draws n"]) -> UInt32[Array, "*draws"]:
    """The sum of the changes' marks, on which two partitions agree with probability 2⁻³²."""
    return (partition * site_marks(partition.shape[-1])).sum(-1, dtype=np.uint32)


def with_union(partitions: dict[str, Array]) -> dict[str, Array]:
    """Add "all", which has a change wherever any of the partitions does."""
    return {"all": functools.reduce(jnp.logical_or, partitions.values())} | partitions


class Tally(NamedTuple):
    """What a chain remembers of one of its partitions."""

    cuts: Int[Array, " n"]  # how often each time opened a block
    changes: Int[Array, " samples"]
    fingerprints: UInt32[Array, " samples"]
    seen: UInt32[Array, "slots 2"]  # a hash table of (fingerprint, visits)
    mode: Bool[Array, " n"]
    mode_visits: UInt32[Array, ""]

    @classmethod
    def blank(cls, partition: Array, num_samples: int, filler: int) -> "Tally":
        """`filler` is overwritten. It keeps XLA from sharing, and then copying, equal buffers."""
        slots = 1 << (3 * num_samples // 2).bit_length()
        return cls(
            jnp.zeros(len(partition), jnp.int32),
            jnp.full(num_samples, filler, jnp.int32),
            jnp.full(num_samples, filler, jnp.uint32),
            jnp.broadcast_to(np.array([filler, 0], np.uint32), (slots, 2)),
            partition,
            jnp.uint32(0),
        )

    def add(self, partition: Array, index: Array, counts: Array) -> "Tally":
        mark, mask = fingerprint(partition), np.uint32(len(self.seen) - 1)

        def is_taken(probe: tuple[Array, Array]) -> Array:
            owner, visits = probe[1]
            return (visits > 0) & (owner != mark)

        def look(slot: Array) -> tuple[Array, Array]:
            return slot & mask, entry(self.seen, slot & mask)

        slot, found = lax.while_loop(is_taken, lambda probe: look(probe[0] + 1), look(mark))
        visits = found[1] + counts
        return Tally(
            self.cuts + (partition & counts),
            with_entry(self.changes, index, count_changes(partition)),
            with_entry(self.fingerprints, index, mark),
            with_entry(self.seen, slot, jnp.stack([mark, visits])),
            jnp.where(visits > self.mode_visits, partition, self.mode),
            jnp.maximum(visits, self.mode_visits),
        )


class Draws(NamedTuple):
    """Evenly spaced draws, with the axes (chains, draws, n).

    Attributes:
        partitions: Each partition, by name, and their union as "all".
        paths: Each parameter at each time.
    """

    partitions: dict[str, Bool[Array, "*chains draws n"]]
    paths: dict[str, Float[Array, "*chains draws n"]]


class Chain(NamedTuple):
    """A chain's state and its running summaries."""

    state: State
    tallies: dict[str, Tally]
    means: Any  # of (estimates, info), as of the last stride
    scalars: dict[str, Float[Array, " samples"]]
    draws: Draws


def begin(sampler: Sampler, plan: Plan, key: PRNGKey, spread: Float[Array, ""]) -> Chain:
    """A chain before its first iteration."""
    state = sampler.init(key, spread)
    partitions = with_union(sampler.partitions(state))
    averaged = jax.eval_shape(lambda: (sampler.estimates(state), sampler.step(key, state)[1]))
    paths = jax.eval_shape(sampler.paths, key, state) if plan.num_slots else {}
    return Chain(
        state,
        {
            name: Tally.blank(partitions[name], plan.num_samples, i)
            for i, name in enumerate(partitions)
        },
        jax.tree.map(lambda leaf: as_float(jnp.zeros(leaf.shape)), averaged),
        blank_stack(jax.eval_shape(sampler.scalars, state), plan.num_samples),
        blank_stack(Draws(partitions, paths), plan.num_slots),
    )


# Sums start afresh at least this often, so that float32 does not lose their last terms.
_LONGEST_SUM = 256


@one_kernel
def advance(
    sampler: Sampler, plan: Plan, key: PRNGKey, chain: Chain, first: ArrayLike, last: ArrayLike
) -> Chain:
    """Run the iterations from `first` up to `last`. Pausing does not alter the chain."""
    step_key, path_key = _random.branch(key, 0), _random.branch(key, 1)

    def iterate(i: Array, carry: tuple) -> tuple:
        state, tallies, sums, scalars = carry
        state, info = sampler.step(_random.branch(step_key, i + plan.num_warmup), state)
        if type(sampler).adapt is not Sampler.adapt:
            tuned = lambda state: sampler.adapt(state, info, i + plan.num_warmup)  # noqa: E731
            state = lax.cond(i < 0, tuned, lambda state: state, state)
        index, partitions = jnp.maximum(i, 0), with_union(sampler.partitions(state))
        return (
            state,
            {name: tallies[name].add(partitions[name], index, i >= 0) for name in tallies},
            jax.tree.map(lambda a, b: a + as_float(b), sums, (sampler.estimates(state), info)),
            tree_with_entry(scalars, index, sampler.scalars(state)),
        )

    def stretch(carry: tuple[Array, Chain]) -> tuple[Array, Chain]:
        start, (state, tallies, means, scalars, draws) = carry
        number = start // plan.stride
        end = jnp.minimum(jnp.minimum((number + 1) * plan.stride, start + _LONGEST_SUM), last)
        sums = jax.tree.map(jnp.zeros_like, means)
        state, tallies, sums, scalars = lax.fori_loop(
            start, end, iterate, (state, tallies, sums, scalars)
        )
        means = jax.tree.map(
            lambda mean, total: jnp.where(
                start < 0, 0, mean + (total - (end - start) * mean) / jnp.maximum(end, 1)
            ),
            means,
            sums,
        )
        if plan.num_slots:
            # Each write replaces any that the warm-up or an unfinished stride left in its slot.
            paths = sampler.paths(_random.branch(path_key, end + plan.num_warmup), state)
            slot = jnp.clip(number - jnp.maximum(first, 0) // plan.stride, 0, plan.num_slots - 1)
            drawn = Draws(with_union(sampler.partitions(state)), paths)
            draws = tree_with_entry(draws, slot, drawn)
        return end, Chain(state, tallies, means, scalars, draws)

    return lax.while_loop(lambda carry: carry[0] < last, stretch, (jnp.int32(first), chain))[1]
