"""The law of one partition, in the form that moves use, and the extension point for moves."""

import abc
from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
from chex import PRNGKey
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcp import _random
from jaxcp._numerics import as_float, finite_or_zero, lookup
from jaxcp.blocks._base import Block, Stats
from jaxcp.priors import Prior


class PriorTables(eqx.Module):
    """A prior's log weights for n times, up to a constant, with -inf for what it rules out.

    Attributes:
        cohesion: log c by length: entries 0 to n for inner blocks, then the same for the last.
        counts: log V for 0 to n changes.
    """

    prior: Prior
    cohesion: Float[Array, " lengths"]
    counts: Float[Array, " counts"]

    @classmethod
    def of(cls, prior: Prior, n: int) -> "PriorTables":
        prior.check_length(n)
        counts = as_float(prior.log_count_weights(n, n)[: prior.most_changes(n) + 1])
        counts = jnp.pad(counts, (0, n + 1 - len(counts)), constant_values=-jnp.inf)
        return cls(prior, as_float(jnp.concatenate(prior._cohesion_tables(n))), counts)


class Target(eqx.Module):
    """p(partition) ∝ V(changes) · ∏ c(length) · m(statistics). Making one costs O(n)."""

    block: Block
    y: Float[Array, "n ..."]
    singles: Stats
    log_marginal: Callable[[Stats], Float[Array, ""]]
    tables: PriorTables

    @classmethod
    def of(cls, block: Block, tables: PriorTables, y: Float[ArrayLike, "n ..."]) -> "Target":
        y = as_float(y)
        return cls(block, y, block.statistics(y), block.tabulated(len(y)), tables)

    @property
    def n(self) -> int:
        return len(self.y)

    def weigh(self, stats: Stats, start: Int[Array, ""], end: Int[Array, ""]) -> Float[Array, ""]:
        """log c · m for the block from `start` up to `end`, which has these statistics."""
        index = end - start + jnp.where(end == self.n, self.n + 1, 0)
        return self.log_marginal(stats) + lookup(self.tables.cohesion, index)

    def weigh_inner(self, stats: Stats, length: Int[Array, ""]) -> Float[Array, ""]:
        """`weigh` for a block that is not the last."""
        return self.log_marginal(stats) + lookup(self.tables.cohesion, length)

    def weigh_count(self, changes: Int[Array, ""]) -> Float[Array, ""]:
        """log V."""
        return lookup(self.tables.counts, changes)

    def count_slope(self, changes: Int[Array, ""]) -> Float[Array, ""]:
        """What one more change adds to log V near this count. Proposals treat it as constant."""
        changes = jnp.clip(changes, 0, max(self.tables.prior.most_changes(self.n) - 1, 0))
        return finite_or_zero(self.weigh_count(changes + 1) - self.weigh_count(changes))

    def accepts_count(self, uniform: Array, old: Array, new: Array, slope: Array) -> Array:
        """The Metropolis-Hastings test of a draw that took log V to have a constant slope."""
        if not self.tables.prior.tracks_count:
            return jnp.bool_(True)
        error = self.weigh_count(new) - self.weigh_count(old) - slope * (new - old)
        return uniform < jnp.exp(error)


def count_changes(partition: Bool[Array, " n"]) -> Int[Array, ""]:
    """The number of changes."""
    return partition.sum(dtype=jnp.int32)


class Move(eqx.Module):
    """An update of a partition that leaves its posterior invariant, for any block and prior.

    Attributes:
        probability: The chance that a schedule makes this move in an iteration.
    """

    probability: float = eqx.field(static=True, default=1.0, kw_only=True)

    def __check_init__(self) -> None:
        if not (isinstance(self.probability, int | float) and 0 < self.probability <= 1):
            raise ValueError(
                f"{type(self).__name__}: probability must be above 0 and at most 1, "
                f"got {self.probability!r}"
            )

    @abc.abstractmethod
    def _apply(
        self, key: PRNGKey, target: Target, partition: Bool[Array, " n"]
    ) -> tuple[Bool[Array, " n"], Float[Array, ""]]:
        """The next partition, for n of at least 2, and the share of proposals accepted."""


def apply_moves(
    key: PRNGKey, moves: Sequence[Move], target: Target, partition: Bool[Array, " n"]
) -> tuple[Bool[Array, " n"], Float[Array, " moves"]]:
    """Make each move in turn. A skipped move counts as not accepted."""
    if target.n == 1:
        return partition, as_float(jnp.zeros(len(moves)))
    coins, accepted = _random.uniform(key, (len(moves),)), []
    for number, move in enumerate(moves):

        def make(partition: Array, move: Move = move, number: int = number) -> tuple:
            partition, share = move._apply(_random.branch(key, number), target, partition)
            return partition, as_float(share)

        if move.probability == 1:
            partition, share = make(partition)
        else:
            is_made = coins[number] < move.probability
            partition, share = lax.cond(is_made, make, lambda old: (old, as_float(0)), partition)
        accepted.append(share)
    return partition, jnp.stack(accepted)
