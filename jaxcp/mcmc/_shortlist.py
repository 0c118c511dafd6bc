"""A move for long series, which redraws a short list of likely times rather than visit them all.

The list holds every current change, and each other time t with a chance r_t that does not depend on
the partition. Given the list, a partition within it has its posterior weight times ∏ 1 / r_t over
its changes. That is a product partition model on a far shorter series, so `Window`'s draw is cheap
there, and it adds or removes both ends of a long block at once.
"""

from functools import partial
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from chex import PRNGKey
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcp import _devices, _random
from jaxcp._numerics import as_float, log, lookup, with_entry
from jaxcp.mcmc._filtering import Candidates
from jaxcp.mcmc._move import Move
from jaxcp.mcmc._segments import first_blocks, times, total
from jaxcp.mcmc._sweep import Sweep
from jaxcp.mcmc._target import Target
from jaxcp.mcmc._window import redraw_in_windows

_WIDTH, _MOST_LISTS = 15, 2
_SWEEPS, _CROWDED = 0.125, 0.04  # the chance of a sweep, unless this share of times are changes
_LEAST_CHANCE = 1 / 64
_MOST_BOOST = 16  # the most times to list for each change that is expected
_LISTED, _ROOM = 0.1, 0.16  # shares of the series: the most to list for being likely, and in all


class Listing(NamedTuple):
    """What a warm-up learns of one partition, and the lists that follow from it.

    Attributes:
        frequency: How often each time, or a neighbour, is a change.
        lists: How many to draw in an iteration.
        sweeps: The chance of a sweep.
    """

    frequency: Float[Array, " n"]
    chances: Float[Array, " n"]
    lists: Int[Array, ""]
    sweeps: Float[Array, ""]

    @classmethod
    def of(cls, frequency: Float[Array, " n"]) -> Self:
        # A warm-up undercounts the changes of a mode that it seldom saw. Roots allow for that.
        n, expected, roots = len(frequency), total(frequency), jnp.sqrt(frequency)
        likely = jnp.minimum(_LISTED * n, _MOST_BOOST * expected) / jnp.maximum(total(roots), 1e-9)
        chances = jnp.minimum(_LEAST_CHANCE + likely * roots, 1)
        lists = jnp.clip(jnp.round(_LISTED * n / total(chances)), 1, _MOST_LISTS).astype(jnp.int32)
        return cls(
            frequency, chances, lists, as_float(jnp.where(expected > _CROWDED * n, 1, _SWEEPS))
        )

    def learned(self, partition: Bool[Array, " n"], iteration: Array) -> Self:
        """Later iterations count for more."""
        cuts = jnp.pad(as_float(partition), 1)
        blurred = cuts[1:-1] / 2 + (cuts[:-2] + cuts[2:]) / 4
        return self.of(self.frequency + (blurred - self.frequency) * 2 / (iteration + 2))


def redraw_listed(
    key: PRNGKey, target: Target, chances: Float[Array, " n"], partition: Bool[Array, " n"]
) -> tuple[Bool[Array, " n"], Float[Array, ""]]:
    """Draw a list with these chances, and redraw the partition within it."""
    n = target.n
    is_listed = partition | (_random.coins(key, chances) & (times(n) > 0))
    edges, links = first_blocks(
        target.block, target.singles, is_listed, max(int(_ROOM * n), _WIDTH)
    )
    sites, end = edges[:-1], edges[-1]
    chances, old = (lookup(own, jnp.minimum(sites, n - 1)) for own in (chances, partition))
    candidates = Candidates(
        sites, links, jnp.where((sites > 0) & (sites < n), -log(chances), -jnp.inf)
    )
    cuts, share = redraw_in_windows(
        _random.branch(key, 1), target, candidates, old & (sites < n), _WIDTH
    )
    place = lambda drawn, at: (with_entry(drawn, *at), None)  # noqa: E731
    drawn = lax.scan(place, jnp.zeros(n + 1, bool), (sites, cuts))[0][:n]
    # Whether the list overflows depends on the list alone, so to stay put then is valid.
    return jnp.where(end == n, drawn, partition), jnp.where(end == n, share, 0)


class Shortlist(Move):
    """Redraw within one list, or within two if they are short, and now and then sweep.

    It always sweeps if the target has no `_listing`, or so many changes that lists overflow.
    """

    _checks_target: ClassVar[bool] = True

    def apply(
        self, key: PRNGKey, target: Target, partition: Bool[Array, " n"]
    ) -> tuple[Bool[Array, " n"], Float[Array, ""]]:
        sweep = partial(Sweep(metropolised=True).apply, _random.branch(key, 0), target, partition)
        if target._listing is None:
            return sweep()
        _, chances, lists, sweeps = target._listing
        partition, swept = _devices.cond(
            _random.uniform(key) < sweeps, sweep, (partition, as_float(1))
        )

        def redraw(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            number, old, shares = state
            new, share = redraw_listed(_random.branch(key, number + 1), target, chances, old)
            return number + 1, new, shares + share

        start = jnp.int32(0), partition, as_float(0)
        _, partition, shares = _devices.bounded_while(
            lambda s: s[0] < lists, redraw, start, _MOST_LISTS
        )
        return partition, swept * shares / lists
