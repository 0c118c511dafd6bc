"""The sampler of a table of series, each with its own partition."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from chex import PRNGKey
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcp import _random
from jaxcp._numerics import as_float, tree_index, tree_where
from jaxcp._one_kernel import one_kernel
from jaxcp._random import branches
from jaxcp._samplers._correlated import _events
from jaxcp._samplers._correlated._events import SHARED, Latent, over_rows, sum_rows
from jaxcp._samplers._correlated._whole import StartLaws
from jaxcp.blocks import Block
from jaxcp.mcmc._defaults import default_moves
from jaxcp.mcmc._move import Move, apply_moves
from jaxcp.mcmc._partition import PartitionSampler
from jaxcp.mcmc._protocol import Sampler
from jaxcp.mcmc._segments import times
from jaxcp.mcmc._target import Target, count_changes
from jaxcp.priors import Hazard
from jaxcp.priors._coupling import Coupling, Rates

_SERIES = "series"
# Beyond this many pairs of times over all the series, local moves replace the exact draws.
_MOST_TABULATED = 4_000_000


class TableState(NamedTuple):
    cuts: Bool[Array, "d n"]
    latent: Latent


class TableSampler(Sampler):
    """Given the events and rates, it draws each series' partition whole, unless it has `moves`.

    Attributes:
        targets: Each group of like series, stacked. The rows of the state are in this order.
    """

    coupling: Coupling
    targets: list[Target]
    laws: StartLaws | None
    moves: tuple[Move, ...]
    names: tuple[tuple[str, ...], ...] = eqx.field(static=True)
    reported: tuple[tuple[str, ...], ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        coupling: Coupling,
        blocks: Sequence[Block],
        series: Sequence[Float[Array, "members n"]],
        names: tuple[tuple[str, ...], ...],
    ) -> "TableSampler":
        blocks = jax.tree.map(jnp.asarray, blocks)
        target_of = jax.vmap(lambda block, y: Target.of(block, Hazard(0.5), y))
        targets, n = list(map(target_of, blocks, series)), series[0].shape[1]
        estimates = jax.vmap(lambda target: PartitionSampler(target, ()).estimates(times(n) < 0))
        reported = tuple(tuple(jax.eval_shape(estimates, target)) for target in targets)
        if sum(map(len, names)) * n * n > _MOST_TABULATED:
            return cls(coupling, targets, None, default_moves(n, shifts=0.25), names, reported)
        return cls(coupling, targets, StartLaws.of(targets), (), names, reported)

    @property
    def level(self) -> str | None:
        return None

    @property
    def drifting(self) -> tuple[str, ...]:
        groups = zip(self.targets, self.names, strict=True)
        return tuple(f"{c}.{p}" for t, own in groups for c in own for p in t.block.drifting)

    @property
    def _stacks(self) -> dict[str, tuple[str, ...]]:
        stacks = {_SERIES: sum(self.names, ())}
        for group, (own, parameters) in enumerate(zip(self.names, self.reported, strict=True)):
            stacks |= {f"{group}.{p}": tuple(f"{column}.{p}" for column in own) for p in parameters}
        return stacks

    def _by_group(self, function: Callable, *stacks: Any) -> Iterator[Any]:
        """`function(target, *rows)` for every series, stacked within each group."""
        first = 0
        for target, own in zip(self.targets, self.names, strict=True):
            yield over_rows(function, target, *tree_index(stacks, slice(first, first + len(own))))
            first += len(own)

    def _by_series(self, function: Callable, *stacks: Any) -> Any:
        return jax.tree.map(
            lambda *parts: jnp.concatenate(parts), *self._by_group(function, *stacks)
        )

    def init(self, key: PRNGKey, spread: Float[ArrayLike, ""] = 0.0) -> TableState:
        d, n = sum(map(len, self.names)), self.targets[0].y.shape[1]
        latent = _events.start(key, self.coupling, d, n, spread)
        return TableState(jnp.broadcast_to(latent.events, (d, n)), latent)

    def _draw_partitions(self, key: PRNGKey, state: TableState) -> tuple[Array, Array]:
        """New partitions, and for each series a number that is NaN if its target is not finite."""
        log_odds = state.latent.rates.log_odds(state.latent.events)
        if not self.moves and self.laws is not None:
            cuts = self.laws.draw(key, log_odds, state.cuts)
            return cuts, as_float(jnp.where(self.laws.is_broken, jnp.nan, 1))

        def move(target: Target, row: Array, log_odds: Array, partition: Array) -> tuple:
            tables = dataclasses.replace(target._tables, openings=log_odds)
            target = dataclasses.replace(target, _tables=tables)
            return apply_moves(_random.branch(key, row), self.moves, target, partition)

        log_odds = jnp.where(times(log_odds.shape[1]) > 0, log_odds, 0)
        return self._by_series(move, times(len(log_odds)), log_odds, state.cuts)

    def _redraw_event(
        self, key: PRNGKey, rates: Rates, old_events: Array, old_cuts: Array
    ) -> tuple[Bool[Array, " n"], Bool[Array, "d n"]]:
        """Lift one event with its changes, or none, and put one down at any free time, or none.

        It is a Gibbs step given what is left after the lifting, with the rate of events integrated
        out. Which series take part is summed over, so that a weak change which no one series would
        place can appear, move and vanish in one step.
        """
        (d, n), uniform = old_cuts.shape, _random.uniform(_random.branch(key, 0))
        lifted = _events.nth_event(
            old_events, _random.below(uniform, count_changes(old_events) + 1)
        )
        events, cuts = old_events & ~lifted, old_cuts & ~lifted
        count, (a, b) = count_changes(events), self.coupling._beta_shapes(n, d)[:, 0]
        # The odds of one more event, times the ratio of the chances of lifting it and lifting none.
        odds = (a + count) / (b + jnp.maximum(n - 2 - count, 0)) * (count + 1) / (count + 2)
        joining = rates.joining[:, None] + self._by_series(Target._gains, cuts)
        staying = jax.nn.log_sigmoid(-rates.joining) - jax.nn.log_sigmoid(-rates.alone)
        weights = jnp.log(odds) + sum_rows(staying[:, None] + jax.nn.softplus(joining))
        weights = jnp.where(events | cuts.any(0), -jnp.inf, weights)
        weights = jnp.where(times(n) > 0, weights, 0)  # Time 0 stands for no event.
        time = jnp.argmax(weights + _random.gumbel(_random.branch(key, 1), (n,)))
        placed = (times(n) == time) & (time > 0)
        joins = joining > _random.logistic(_random.branch(key, 2), (d, 1))
        drawn = events | placed, cuts | (placed & joins)
        # What is left may be impossible, if a block's support depends on its parameters.
        return tree_where((weights < jnp.inf).all(), drawn, (old_events, old_cuts))

    @one_kernel
    def step(self, key: PRNGKey, state: TableState) -> tuple[TableState, dict[str, Array]]:
        keys, rates = branches(key, 4), state.latent.rates
        cuts, accepted = self._draw_partitions(keys[0], state)
        before = _events.draw_events(keys[1], rates, cuts)
        events, cuts = self._redraw_event(keys[2], rates, before, cuts)
        latent = Latent(events, _events.draw_rates(keys[3], self.coupling, events, cuts))
        info = {_SERIES: accepted, SHARED: as_float((events != before).any())}
        return TableState(cuts, latent), info

    def partitions(self, state: TableState) -> dict[str, Bool[Array, "... n"]]:
        return {_SERIES: state.cuts, SHARED: state.latent.shared(state.cuts)}

    def _named(self, function: Callable, *stacks: Any) -> dict[str, Array]:
        groups = enumerate(self._by_group(function, *stacks))
        return {f"{group}.{name}": rows for group, own in groups for name, rows in own.items()}

    def estimates(self, state: TableState) -> dict[str, Array]:
        return self._named(lambda t, cuts: PartitionSampler(t, ()).estimates(cuts), state.cuts)

    def paths(self, key: PRNGKey, state: TableState) -> dict[str, Array]:
        def draw(target: Target, row: Array, partition: Array) -> dict[str, Array]:
            return PartitionSampler(target, ()).paths(_random.branch(key, row), partition)

        return self._named(draw, times(len(state.cuts)), state.cuts)

    def scalars(self, state: TableState) -> dict[str, Float[Array, ""]]:
        return state.latent.scalars()
