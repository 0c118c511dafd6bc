"""A draw of the whole partition on a coarse random grid."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcp._hyperparameters import require_integer
from jaxcp._numerics import as_float, lookup
from jaxcp.blocks._base import empty_stats
from jaxcp.mcmc import _random
from jaxcp.mcmc._filtering import Candidates, filter_and_draw
from jaxcp.mcmc._segments import suffixes, times, tree_entry
from jaxcp.mcmc._target import Move, Target, count_changes


def _slope_spread(changes: Array) -> Array:
    return lax.rsqrt(as_float(changes + 1))


def _log_slope_density(target: Target, slope: Array, changes: Array) -> Array:
    spread = _slope_spread(changes)
    return -0.5 * ((slope - target.count_slope(changes)) / spread) ** 2 - jnp.log(spread)


class Coarse(Move):
    """Redraw the whole partition by forward filtering over one candidate time in each cell.

    This adds or removes both ends of a long block at once, which a sweep rarely does. A cell's
    candidate is its change if it has one, and else one of its times at random, which makes a
    change there `spacing` times as heavy. Cells with several changes stay as they are, and so do
    the series' ends, so use this beside another move. It costs O(n + (n / spacing)²).

    Under a prior that weighs the count, the draw takes log V to have a random constant slope, and
    a Metropolis-Hastings test corrects for that.

    Attributes:
        spacing: The length of a cell. By default it is about 1.5 √n.
    """

    spacing: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.spacing is not None:
            require_integer(self, "spacing", 1)

    def apply(
        self, key: PRNGKey, target: Target, partition: Bool[Array, " n"]
    ) -> tuple[Bool[Array, " n"], Float[Array, ""]]:
        n, t = target.n, times(target.n)
        spacing = min(self.spacing or round(1.5 * math.sqrt(n)), n // 2)
        num_cells, place = n // spacing - 1, times(spacing)
        picks, draws = _random.uniform(key, (2, num_cells + 2))
        first = 1 + _random.below(picks[-1], jnp.int32(spacing))
        cells = lax.dynamic_slice_in_dim(partition, first, num_cells * spacing).reshape(-1, spacing)

        counts = cells.sum(1, dtype=jnp.int32)
        spare = _random.below(picks[:num_cells], jnp.int32(spacing))
        marks = cells | ((counts == 0)[:, None] & (place == spare[:, None]))

        def written(cells: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(partition, cells.ravel(), first, 0)

        links, ends = suffixes(target.block, target.singles, written(marks))
        start = jnp.where(partition & (t < first), t, 0).max()
        opens = first + spacing * times(num_cells) + jnp.where(marks, place, 0).max(1)
        closes = lookup(ends, jnp.append(start, opens))

        old = count_changes(partition)
        slope = target.count_slope(old)
        if target.tables.prior.tracks_count:
            slope += _slope_spread(old) * _random.normal(_random.branch(key, 0))
        log_odds = jnp.full(num_cells, slope + math.log(spacing))
        own_links = jax.tree.map(lambda leaf: lookup(leaf, opens), links)
        candidates = Candidates(closes[:-1], opens, own_links, log_odds, counts > 1)
        before, after = (tree_entry(links, start), start), (empty_stats(target.block), closes[-1])
        cuts = filter_and_draw(draws[:-1], target, before, candidates, after).cuts

        proposal = written(marks & cuts[:, None])
        new = count_changes(proposal)
        back = _log_slope_density(target, slope, new) - _log_slope_density(target, slope, old)
        accepted = target.accepts_count(draws[-1] * jnp.exp(-back), old, new, slope)
        return jnp.where(accepted, proposal, partition), as_float(accepted)
