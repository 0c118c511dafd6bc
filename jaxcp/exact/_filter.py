"""The forward pass for any prior, and the posterior over the number of changes.

There are three routes:

- A Markov prior needs one row.
- A prior that depends on the count needs a row per count. When every count has a row, they are
  kept in logs, which cannot underflow.
- When the rows are cut off at a bound, the prior is replaced by a Markov one with a weight ρ per
  change, the count is tracked in plain probabilities, and V(k) / ρ^k corrects the result. The
  evidence Z(ρ) of a grid of such priors gives the Chernoff bound V(k) min Z(ρ) / ρ^k on the mass
  at every count k, so what is neglected is bounded even if it lies in a distant second mode.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcp._arrays import matmul
from jaxcp._numerics import as_float, entry, float_limit, log_sum_exp, made_finite
from jaxcp.exact._forms import in_either_form
from jaxcp.exact._forward import (
    LOG_SUM,
    Tables,
    count_forward,
    forward,
    log_forward,
    transition,
)
from jaxcp.exact._tile import Tile
from jaxcp.exact._tiles import Tiles
from jaxcp.priors import Prior

DEFAULT_BOUND = 255
NEGLIGIBLE = 1e-6
_NUM_TILTS = 16


class Rows(NamedTuple):
    """The static plan: how many counts to track, and whether the prior allows more."""

    counts: int
    is_cut_off: bool
    tracks_count: bool

    @classmethod
    def plan(cls, prior: Prior, size: int, count_bound: int | None) -> "Rows":
        bound = DEFAULT_BOUND if count_bound is None else count_bound
        if bound < 0:
            raise ValueError(f"count_bound must be at least 0, got {bound}")
        most = prior.most_changes(size)
        return cls(min(bound, most) + 1, bound < most, prior.tracks_count)


class Filter(eqx.Module):
    """The result of a forward pass.

    Attributes:
        logs: The recursion in logs.
        shares: On the third route, how the one row of `logs` divides among the counts.
        final: The posterior probability of each row at the end of the series.
        neglected_mass: An upper bound on the posterior mass at counts that are left out.
        likely: For each end, the place of a likely start among its candidates, if that is known.
    """

    tiles: Tiles
    logs: Tables
    shares: Tables | None
    final: Float[Array, " rows"]
    log_evidence: Float[Array, ""]
    neglected_mass: Float[Array, ""]
    tracks_count: bool = eqx.field(static=True)
    likely: Int[Array, "chunks width"] | None = None

    @property
    def truncated(self) -> Bool[Array, ""]:
        return self.neglected_mass > NEGLIGIBLE

    def log_tables(self) -> Tables:
        """Both tables in logs, with a row for each entry of `final`."""
        if self.shares is None:
            return self.logs
        return jax.tree.map(lambda log, share: log + jnp.log(share), self.logs, self.shares)

    def flows(
        self,
        tile: Tile,
        log_weights: Float[Array, "ends starts"],
        mass: Float[Array, "rows ends"],
        offset: Array | None = None,
    ) -> tuple[Float[Array, "rows starts"], Float[Array, "ends starts"]]:
        """Pass the posterior mass at a chunk of ends, or at one `offset` in it, back to starts.

        Returns the mass that reaches each start, and each block's relevance.
        """

        def sliced(tables: Tables) -> tuple[Array, Array]:
            closed = entry(tables.closed, tile.end_chunk)
            closed = closed if offset is None else entry(closed, offset, axis=1)[:, None]
            return tile.at_starts(tables.opened), closed

        chance = transition(log_weights, *sliced(self.logs))
        if not self.tracks_count:
            relevance = chance[0] * mass.T
            return matmul(jnp.ones(len(relevance)), relevance)[None], relevance
        if self.shares is None:
            flow = chance * mass[..., None]
            return flow.sum(1), flow.sum(0)
        opened, closed = sliced(self.shares)
        ratio = per_share(mass, closed)
        return opened * matmul(ratio, chance[0]), chance[0] * matmul(ratio.T, opened)


def _underflow() -> Float[Array, ""]:
    """Shares below this may have lost terms to underflow, and their inverses could overflow."""
    return float_limit("tiny") * 1e6


def per_share(mass: Array, share: Array) -> Array:
    """`mass / share`, or 0 where the share may have underflowed."""
    return jnp.where(share > _underflow(), mass / share, 0)


@in_either_form
def run_filter(tiles: Tiles, rows: Rows) -> Filter:
    """Sum over all partitions."""
    if rows.tracks_count and rows.is_cut_off:
        return _tilted_filter(tiles, rows.counts)
    logs = log_forward(tiles, LOG_SUM, rows.counts if rows.tracks_count else None)
    joint = logs.closed_at(tiles.n - 1)
    joint += tiles.count_weights[: len(joint)]
    final, log_evidence = jax.nn.softmax(joint), log_sum_exp(joint)
    return Filter(tiles, logs, None, final, log_evidence, as_float(0), rows.tracks_count)


def _tilt_grid(count_weights: Array) -> Float[Array, " tilts"]:
    """Values of log ρ that span the slopes of log V."""
    slopes = jnp.diff(count_weights)
    slopes = jnp.where(jnp.isfinite(slopes), slopes, jnp.nan)
    low, high = made_finite(jnp.nanmin(slopes)), made_finite(jnp.nanmax(slopes))
    # The data resist extra changes, so the sharpest bounds come from above the prior's slopes.
    return jnp.linspace(low, high + 2, _NUM_TILTS)


def _tilted_filter(tiles: Tiles, counts: int) -> Filter:
    tilts, changes = _tilt_grid(tiles.count_weights), jnp.arange(tiles.size)
    logs = forward(tiles, LOG_SUM, jnp.zeros(_NUM_TILTS), lambda closed, k: closed + k * tilts)
    # The joint mass at k changes is exp(ceilings[tilt, k]) times that tilt's share for k.
    ceilings = logs.closed_at(tiles.n - 1)[:, None] + tiles.count_weights - tilts[:, None] * changes
    chernoff = ceilings.min(0)
    lost_to_underflow = jnp.minimum(ceilings + jnp.log(_underflow() * tiles.size), chernoff)
    best = jnp.argmin(log_sum_exp(lost_to_underflow[:, :counts]))

    logs = jax.tree.map(lambda table: table[:, best, None], logs)
    shares = count_forward(tiles, logs, counts)
    final_shares = shares.closed_at(tiles.n - 1)
    joint = ceilings[best, :counts] + jnp.log(final_shares[:counts] / final_shares.sum())
    log_evidence = log_sum_exp(joint)

    beyond = jnp.minimum(ceilings[best] + jnp.log(final_shares[-1]), chernoff)
    lost = jnp.append(lost_to_underflow[best], jnp.where(changes >= counts, beyond, -jnp.inf))
    neglected = jax.nn.sigmoid(log_sum_exp(lost) - log_evidence)
    shares = jax.tree.map(lambda table: table[:, :counts], shares)
    return Filter(tiles, logs, shares, jax.nn.softmax(joint), log_evidence, neglected, True)


@in_either_form
def count_law(filtered: Filter, counts: int) -> tuple[Float[Array, " counts"], Float[Array, ""]]:
    """The posterior of the number of changes, and the mass that it leaves out."""
    if filtered.tracks_count:
        return filtered.final, filtered.neglected_mass
    law = count_forward(filtered.tiles, filtered.logs, counts).closed_at(filtered.tiles.n - 1)
    law /= law.sum()
    return law[:-1], law[-1]
