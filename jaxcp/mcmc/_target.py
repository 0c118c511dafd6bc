"""The law of one partition, in the form that moves use."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcp import _devices
from jaxcp._numerics import as_float, finite_or_zero, lookup
from jaxcp.blocks._base import Block, Stats
from jaxcp.mcmc._segments import prefixes, suffixes, times, total
from jaxcp.priors import Prior


class PriorTables(eqx.Module):
    """A prior's log weights for n times, up to a constant, with -inf for what it rules out.

    Attributes:
        cohesion: log c by length: entries 0 to n for inner blocks, then the same for the last.
        counts: log V for 0 to n changes.
        openings: The log weight of a block that opens at each time, if the prior has one.
        bars_lengths: Whether some lengths may be ruled out, and so need no likelihood.
    """

    prior: Prior
    cohesion: Float[Array, " lengths"]
    counts: Float[Array, " counts"]
    openings: Float[Array, " n"] | None = None
    bars_lengths: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(cls, prior: Prior, n: int) -> "PriorTables":
        prior.check_length(n)
        counts = as_float(prior.log_count_weights(n, n)[: prior.most_changes(n) + 1])
        counts = jnp.pad(counts, (0, n + 1 - len(counts)), constant_values=-jnp.inf)
        cohesion = as_float(jnp.concatenate(prior._cohesion_tables(n)))
        bars_lengths = prior.min_length > 1 or not type(prior).__module__.startswith("jaxcp.")
        return cls(prior, cohesion, counts, prior._opening_table(n), bars_lengths)

    def count_slope(self, changes: Int[Array, ""]) -> Float[Array, ""]:
        """What one more change adds to log V near this count. Proposals treat it as constant."""
        changes = jnp.clip(changes, 0, max(self.prior.most_changes(len(self.counts) - 1) - 1, 0))
        return finite_or_zero(lookup(self.counts, changes + 1) - lookup(self.counts, changes))

    def accepts_count(self, uniform: Array, old: Array, new: Array, slope: Array) -> Array:
        """The Metropolis-Hastings test of a draw that took log V to have a constant slope."""
        if not self.prior.tracks_count:
            return jnp.bool_(True)
        error = lookup(self.counts, new) - lookup(self.counts, old) - slope * (new - old)
        return uniform < jnp.exp(error)


class Target(eqx.Module):
    """The posterior law of one partition, as a `Move` sees it.

    The probability of a partition with k changes is proportional to V(k) · ∏ c · m, where each
    block contributes its prior weight c and its marginal likelihood m. Build one with `of`.

    Attributes:
        block: The likelihood of one block.
        y: The series.
        singles: The statistics of each observation, stacked. `block.merge` joins them.
    """

    block: Block
    y: Float[Array, "n ..."]
    singles: Stats
    _log_marginal: Callable[[Stats], Float[Array, ""]]
    _tables: PriorTables
    _listing: Any = None  # for `Shortlist`

    @classmethod
    def of(cls, block: Block, prior: Prior | Any, y: Float[ArrayLike, "n ..."]) -> "Target":
        """Make the target of a product partition model, at a cost of O(n).

        Args:
            block: The likelihood of one block. Its hyperparameters may be traced.
            prior: The prior on partitions.
            y: The series, in which NaN is unobserved.

        Returns:
            The target.

        Raises:
            ValueError: If the prior allows no partition of a series of this length.
        """
        y = as_float(y)
        tables = prior if isinstance(prior, PriorTables) else PriorTables.of(prior, len(y))
        return cls(block, y, block.statistics(y), block.tabulated(len(y)), tables)

    @property
    def n(self) -> int:
        """The length of the series."""
        return len(self.y)

    def log_density(self, partition: Bool[Array, " n"]) -> Float[Array, ""]:
        """The log posterior probability of a partition, up to a constant. It costs O(n).

        Args:
            partition: True at each time that opens a block.

        Returns:
            log V + Σ log (c · m), which is -inf for a partition that the model rules out.
        """
        weights = jnp.where(opens_block(partition), self._tails(partition)[2], 0)
        return total(weights) + self.log_count_weight(count_changes(partition))

    def log_weight(
        self, stats: Stats, start: Int[Array, ""], end: Int[Array, ""]
    ) -> Float[Array, ""]:
        """One block's term in `log_density`, for moves that alter only a few blocks.

        Args:
            stats: The statistics of the block.
            start: Its first index.
            end: One past its last index.

        Returns:
            log (c · m).
        """
        return self._inner_weight(stats, start, end + jnp.where(end == self.n, self.n + 1, 0))

    def log_count_weight(self, changes: Int[Array, ""]) -> Float[Array, ""]:
        """The term in `log_density` that depends on the number of changes.

        Args:
            changes: A number from 0 to n.

        Returns:
            log V.
        """
        return lookup(self._tables.counts, jnp.asarray(changes))

    def _inner_weight(self, stats: Stats, start: Array, end: Array) -> Float[Array, ""]:
        """`log_weight` for a block that is not the last."""
        prior = lookup(self._tables.cohesion, end - start)
        if self._tables.openings is not None:
            prior += lookup(self._tables.openings, jnp.minimum(start, self.n - 1))
        weight = self._log_marginal(stats) + prior
        return jnp.where(prior == -jnp.inf, prior, weight) if self._tables.bars_lengths else weight

    def _tails(self, partition: Array) -> tuple[Stats, Int[Array, " n"], Float[Array, " n"]]:
        """For a block from each time up to the next change: its statistics, end and log weight."""
        stats, ends = suffixes(self.block, self.singles, partition)
        return stats, ends, jax.vmap(self.log_weight)(stats, times(self.n), ends)

    def _gain(self, left: Stats, right: Stats) -> Float[Array, ""]:
        """What a change between these two stretches adds to the log likelihood."""
        weigh = self._log_marginal
        return weigh(left) + weigh(right) - weigh(self.block.merge(left, right))

    def _gains(self, partition: Bool[Array, " n"]) -> Float[Array, " n"]:
        """`_gain` at each time after the first, given the changes at all the others."""
        left = prefixes(self.block, self.singles, partition)[0]
        right = suffixes(self.block, self.singles, partition)[0]
        return jax.vmap(self._gain)(jax.tree.map(lambda own: jnp.roll(own, 1, 0), left), right)

    def _is_broken(self, weights: Array, old: Array, new: Array) -> Bool[Array, ""]:
        """Whether a weight in the `_tails` of the old partition is NaN or +inf, or that partition
        is impossible and a move has not left it.
        """
        is_undefined = ~(weights < jnp.inf) | ~(self._tables.counts[:-1] < jnp.inf)
        is_impossible = opens_block(old) & (weights == -jnp.inf)
        # One pass finds both kinds of fault.
        worst = jnp.where(is_undefined, 2, is_impossible.astype(jnp.int32)).max()
        worst |= self.log_count_weight(count_changes(old)) == -jnp.inf
        return _devices.cond(worst > 0, lambda: (worst > 1) | (old == new).all(), jnp.bool_(False))


def opens_block(partition: Bool[Array, " n"]) -> Bool[Array, " n"]:
    """The changes, and the first time."""
    return partition | (times(len(partition)) == 0)


def count_changes(partition: Bool[Array, "... n"]) -> Int[Array, "..."]:
    """The number of changes."""
    return partition.sum(-1, dtype=jnp.int32)
