"""One parameter of Peluso et al.'s model: left-to-right regimes that may share their values."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcp import _devices, _random
from jaxcp._numerics import as_float, entry, log, lookup, with_entry
from jaxcp._random import branches
from jaxcp._samplers._conditionals import Coefficient, Variance
from jaxcp._samplers._sites import changes_in
from jaxcp.blocks._base import Stats, empty_stats
from jaxcp.mcmc import Shift, Sweep, dispersed_partition
from jaxcp.mcmc._move import apply_moves
from jaxcp.mcmc._segments import blank_stack, times, tree_entry, tree_with_entry, within_blocks
from jaxcp.mcmc._target import PriorTables, Target

_LOG_CONCENTRATION_WINDOW = 64.0


class RegimeState(NamedTuple):
    """The regimes and their values. Those that the series does not reach are drawn before use."""

    regime: Int[Array, " n"]  # at each time
    labels: Int[Array, " regimes"]  # each regime's atom
    atoms: Float[Array, " regimes"]
    log_concentration: Float[Array, ""]
    swept: Float[Array, ""]  # NaN if the last sweep met a weight that is not finite

    @property
    def path(self) -> Float[Array, " n"]:
        return lookup(lookup(self.atoms, self.labels), self.regime)

    @property
    def changes(self) -> Bool[Array, " n"]:
        """Where the atom changes, which a new regime need not do."""
        return changes_in(lookup(self.labels, self.regime))

    @property
    def reached(self) -> Bool[Array, " regimes"]:
        return times(len(self.labels)) <= self.regime[-1]


def _number(partition: Bool[Array, " n"]) -> Int[Array, " n"]:
    return within_blocks(jnp.add, partition.astype(jnp.int32), jnp.zeros_like(partition))


def _members(labels: Array, counted: Array) -> Array:
    """How many of the counted regimes have each atom."""
    return ((labels == times(len(labels))[:, None]) & counted).sum(1, dtype=jnp.int32)


class RegimeProcess(eqx.Module):
    """The base measure, the prior on paths, and the gamma prior on the concentration M."""

    block: Coefficient | Variance
    tables: PriorTables
    shape: Float[ArrayLike, ""]
    rate: Float[ArrayLike, ""]

    @property
    def n(self) -> int:
        return len(self.tables.counts) - 1

    @property
    def size(self) -> int:
        return self.tables.prior.most_changes(self.n) + 1

    def start(self, key: PRNGKey, value: Array, spread: Float[ArrayLike, ""]) -> RegimeState:
        regime = _number(dispersed_partition(key, self.tables.prior, self.n, spread))
        log_mean = jnp.log(as_float(self.shape / self.rate))
        return RegimeState(
            regime, times(self.size), jnp.full(self.size, value), log_mean, as_float(0)
        )

    def update(self, key: PRNGKey, state: RegimeState, series: Array) -> RegimeState:
        """One Gibbs cycle, given the series as this parameter's block sees it."""
        keys = branches(key, 5)
        target = Target.of(self.block, self.tables, series)
        state = self._move_if_distinct(keys[0], state, target)
        state = self._draw_concentration(keys[1], state)
        stats = self._pool(target.singles, state.regime)
        state = self._draw_atoms(keys[2], state, stats)
        state = self._draw_labels(keys[3], state, stats)
        return self._draw_path(keys[4], state, target.singles)

    def _log_distinct(self, log_concentration: Array) -> Float[Array, " regimes"]:
        """Entry c is the log probability that c + 1 regimes all have different atoms."""
        earlier = jnp.log(as_float(times(self.size)))
        return -jnp.cumsum(jnp.logaddexp(0, earlier - log_concentration))

    def _move_if_distinct(self, key: PRNGKey, state: RegimeState, target: Target) -> RegimeState:
        """While no atom is shared, the path is a product partition with the atoms integrated out.

        Paths drawn given the atoms can neither add a regime in the middle nor drop one. This can.
        """
        weights = self._log_distinct(state.log_concentration)
        counts = self.tables.counts + jnp.pad(weights, (0, self.n + 1 - self.size))
        target = eqx.tree_at(lambda target: target._tables.counts, target, counts)

        def move() -> RegimeState:
            old = changes_in(state.regime)
            partition, shares = apply_moves(key, (Sweep(), Shift()), target, old)
            return state._replace(
                regime=_number(partition), labels=times(self.size), swept=shares[0]
            )

        return _devices.cond(_members(state.labels, state.reached).max() == 1, move, state)

    def _draw_concentration(self, key: PRNGKey, state: RegimeState) -> RegimeState:
        shared = state.regime[-1] + 1 - (_members(state.labels, state.reached) > 0).sum()

        def log_density(log_m: Array) -> Array:
            prior = self.shape * log_m - self.rate * jnp.exp(log_m)
            return prior + entry(self._log_distinct(log_m), state.regime[-1]) - shared * log_m

        old, width = state.log_concentration, _LOG_CONCENTRATION_WINDOW
        low = old - width * _random.uniform(key)
        new = _random.slice_step(_random.branch(key, 0), log_density, old, low, low + width)
        return state._replace(log_concentration=new)

    def _pool(self, items: Stats, groups: Array) -> Stats:
        """Merge the items of each group."""

        def add(pooled: Stats, inputs: tuple[Stats, Array]) -> tuple[Stats, None]:
            item, group = inputs
            merged = self.block.merge(tree_entry(pooled, group), item)
            return tree_with_entry(pooled, group, merged), None

        return lax.scan(add, blank_stack(empty_stats(self.block), self.size), (items, groups))[0]

    def _draw_value(self, key: PRNGKey, stats: Stats) -> Array:
        return self.block.sample_parameters(key, stats)["value"]

    def _draw_atoms(self, key: PRNGKey, state: RegimeState, stats: Stats) -> RegimeState:
        def draw(inputs: tuple[Array, Stats]) -> Array:
            return self._draw_value(_random.branch(key, inputs[0]), inputs[1])

        pooled = self._pool(stats, state.labels)
        return state._replace(atoms=lax.map(draw, (times(self.size), pooled)))

    def _draw_labels(self, key: PRNGKey, state: RegimeState, stats: Stats) -> RegimeState:
        """The Pólya urn. A regime that is not reached sees only those before it."""
        index = times(self.size)

        def reseat(regime: Array, state: RegimeState) -> RegimeState:
            own, own_key = tree_entry(stats, regime), _random.branch(key, regime)
            others = _members(state.labels, (state.reached | (index < regime)) & (index != regime))
            fits = jnp.log(as_float(others)) + self.block.log_likelihood(own, state.atoms)
            vacant = jnp.argmin(others)  # There are as many atoms as regimes, so one is.
            fresh = state.log_concentration + self.block.log_marginal(own)
            scores = jnp.where(index == vacant, fresh, jnp.where(others > 0, fits, -jnp.inf))
            label = jnp.argmax(scores + _random.gumbel(own_key, (self.size,))).astype(jnp.int32)
            value = self._draw_value(_random.branch(own_key, 0), own)
            return state._replace(
                labels=with_entry(state.labels, regime, label),
                atoms=with_entry(state.atoms, vacant, value),
            )

        return lax.fori_loop(jnp.int32(0), jnp.int32(self.size), reseat, state)

    def _draw_path(self, key: PRNGKey, state: RegimeState, singles: Stats) -> RegimeState:
        """Forward filtering and backward sampling of the regimes, given their values."""
        values, index = lookup(state.atoms, state.labels), times(self.size)
        fits = jax.vmap(self.block.log_likelihood, (0, None))(singles, values)
        log_odds = self.tables.cohesion[1]

        def forward(before: Array, fit: Array) -> tuple[Array, Array]:
            moved = jnp.append(-jnp.inf, before[:-1]) + log_odds
            larger, lead = jnp.maximum(moved, before), moved - before
            now = larger + log(1 + jnp.exp(-jnp.abs(jnp.where(jnp.isnan(lead), 0, lead)))) + fit
            return now - now.max(), lead

        def backward(regime: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            lead, noise = inputs
            return regime - (entry(lead, regime) + noise > 0), regime

        final, leads = lax.scan(forward, as_float(jnp.where(index == 0, 0, -jnp.inf)), fits[1:])
        last = jnp.argmax(final + _random.gumbel(key, (self.size,))).astype(jnp.int32)
        noise = _random.logistic(_random.branch(key, 0), (self.n - 1,))
        first, rest = lax.scan(backward, last, (leads, noise), reverse=True)
        return state._replace(regime=jnp.append(first, rest))
