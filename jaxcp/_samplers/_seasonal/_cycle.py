"""Moves on a cycle's coefficients, their prior variances, and the times at which they change.

Proposals come from a normal approximation to a block's posterior, and the true likelihood decides.
For normal noise and one block the approximation is exact, so the move is a Gibbs draw.
"""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcp import _random
from jaxcp._arrays import matmul
from jaxcp._fourier import waves
from jaxcp._numerics import as_float, log_sum_exp, tree_where
from jaxcp._random import branches, gammas
from jaxcp._samplers._seasonal._noise import CountNoise, Noise
from jaxcp._samplers._sites import (
    any_change,
    changes_ahead,
    held,
    log_count_odds,
    log_split_odds,
    neighbours,
)
from jaxcp.mcmc._metropolis import normals
from jaxcp.mcmc._protocol import dispersed_partition
from jaxcp.mcmc._segments import times
from jaxcp.mcmc._target import PriorTables, count_changes, opens_block

_TRIES = 6  # of the moves that cost no more than the likelihood
_SHORTEST_STRIDE = 0.03
_LONGEST_NEWTON_STEP = 2.0  # in the logarithm of a rate


@dataclasses.dataclass(frozen=True)
class Harmonics:
    """How many harmonics each period has."""

    periods: tuple[float, ...]
    counts: tuple[int, ...]

    def _distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """The places and the orders of the harmonics. Of two that coincide, the lower stays."""
        orders = np.concatenate([np.arange(1, count + 1) for count in self.counts])
        lengths, by_order = np.repeat(self.periods, self.counts) / orders, np.argsort(orders)
        places = by_order[np.unique(np.log(lengths[by_order]).round(9), return_index=True)[1]]
        return np.sort(places), orders[np.sort(places)]

    @property
    def orders(self) -> np.ndarray:
        return self._distinct()[1]

    def basis(self, time: Float[Array, " n"]) -> Float[Array, "n p"]:
        every = [waves(time, *pair) for pair in zip(self.periods, self.counts, strict=True)]
        return jnp.concatenate(every, 1)[:, self._distinct()[0]].reshape(len(time), -1)


class CycleState(NamedTuple):
    partition: Bool[Array, " n"]
    coefficients: Float[Array, "#n p"]  # of the block at each time, or one row for all
    curve: Float[Array, " n"]
    variances: Float[Array, " p"]
    anchor: Float[Array, " p"]  # where the search for a block's mode sets out
    is_settling: Bool[Array, ""]  # whether the next step, in the warm-up, goes straight to the mode


class _Normal(NamedTuple):
    centre: Float[Array, " p"]
    root: Float[Array, "p p"]  # the Cholesky factor of the precision

    def offsets(self, key: PRNGKey, count: int) -> Float[Array, "count p"]:
        noise = normals(key, (len(self.centre), count))
        return solve_triangular(self.root, noise, lower=True, trans=1).T

    def log_prior_ratio(self, value: Array, variances: Array) -> Array:
        """The log of the prior density over this one."""
        squares = (matmul(value - self.centre, self.root) ** 2 - value**2 / variances).sum()
        return 0.5 * squares - jnp.log(jnp.diag(self.root) * jnp.sqrt(variances)).sum()


class Cycle(eqx.Module):
    """A cycle on one series, which changes if it has `tables`.

    The two coefficients of harmonic h are N(0, v_h) in each block, with v_h ~ InvGamma(1, g / h²)
    and g ~ Exponential(1). For counts, the curve is shifted so that its exponential averages 1
    over the series' times. Otherwise the rate would trade off against the depth of the troughs.
    """

    harmonics: Harmonics = eqx.field(static=True)
    basis: Float[Array, "n p"]
    tables: PriorTables | None
    is_for_counts: bool = eqx.field(static=True)
    pilot: Float[Array, " p"]

    @classmethod
    def of(
        cls, harmonics: Harmonics, time: Array, tables: PriorTables | None, rough: Noise
    ) -> "Cycle":
        """`rough` is a likelihood that knows nothing of the trend, from which chains set out."""
        basis, is_for_counts = harmonics.basis(time), isinstance(rough, CountNoise)
        zeros = jnp.zeros_like(basis[0])
        blank = cls(harmonics, basis, tables, is_for_counts, zeros)
        steps = 12 if is_for_counts else 1
        pilot = blank._approximate(rough, 0, len(time), jnp.ones_like(zeros), zeros, steps).centre
        return cls(harmonics, basis, tables, is_for_counts, pilot)

    def curve(self, coefficients: Float[Array, " p"]) -> Float[Array, " n"]:
        curve = matmul(self.basis, coefficients)
        return curve - self._offset(curve)

    def _offset(self, curve: Float[Array, "... n"]) -> Array:
        if not self.is_for_counts:
            return as_float(0)
        return log_sum_exp(curve)[..., None] - math.log(len(self.basis))

    def _approximate(
        self,
        noise: Noise,
        start: ArrayLike,
        end: ArrayLike,
        variances: Array,
        at: Array,
        steps: int,
    ) -> _Normal:
        """Newton's method for the coefficients of one block."""
        is_inside = (noise.earliest >= start) & (times(len(self.basis)) < end)

        def improve(_: Array, normal: _Normal) -> _Normal:
            curve, basis = self.curve(normal.centre), self.basis
            if self.is_for_counts:
                basis -= matmul(jnp.exp(curve), basis) / len(basis)
            design, score, weight = noise.expansion(curve, basis)
            precision = matmul(design.T * (is_inside * weight), design) + jnp.diag(1 / variances)
            # Without this, rounding could leave it indefinite where a phase is never observed.
            precision += jnp.eye(len(at)) * jnp.finfo(at.dtype).eps * 10 * jnp.trace(precision)
            root = lax.linalg.cholesky(precision, symmetrize_input=False)
            slope = matmul(is_inside * score, design) - normal.centre / variances
            step = cho_solve((root, True), slope)
            if self.is_for_counts:
                step /= jnp.maximum(abs(matmul(basis, step)).max() / _LONGEST_NEWTON_STEP, 1)
            return _Normal(normal.centre + step, root)

        return lax.fori_loop(0, steps, improve, _Normal(at, jnp.eye(len(at), dtype=at.dtype)))

    def _posterior(self, noise: Noise, state: CycleState, start: Array, end: Array) -> _Normal:
        steps = 4 if self.is_for_counts and self.tables is not None else 1
        return self._approximate(noise, start, end, state.variances, state.anchor, steps)

    def _within(self, start: Array, end: Array) -> Bool[Array, " n"]:
        return (start <= times(len(self.basis))) & (times(len(self.basis)) < end)

    def _with_block(self, state: CycleState, start: Array, end: Array, value: Array) -> CycleState:
        is_inside = self._within(start, end)
        rows = is_inside[: len(state.coefficients), None]
        return state._replace(
            coefficients=jnp.where(rows, value, state.coefficients),
            curve=jnp.where(is_inside, self.curve(value), state.curve),
        )

    def init(self, key: PRNGKey, spread: Float[ArrayLike, ""]) -> CycleState:
        n, pilot = len(self.basis), self.pilot
        partition, rows = jnp.zeros(n, bool), 1
        if self.tables is not None:
            partition, rows = dispersed_partition(key, self.tables.prior, n, 0.1 * spread), n
        variances = pilot**2 + as_float(np.repeat(0.1 / self.harmonics.orders**2, 2))
        coefficients = jnp.tile(pilot, (rows, 1))
        return CycleState(
            partition, coefficients, self.curve(pilot), variances, pilot, jnp.bool_(False)
        )

    def _redraw(self, key: PRNGKey, state: CycleState, noise: Noise) -> CycleState:
        """Update one block's coefficients, by autoregressive proposals of various strides."""
        n, (place_key, offset_key, test_key) = len(self.basis), branches(key, 3)
        start, end = jnp.int32(0), jnp.int32(n)
        if self.tables is not None:
            start = any_change(place_key, opens_block(state.partition))
            end = neighbours(state.partition)[1][start]
        normal, is_inside = self._posterior(noise, state, start, end), self._within(start, end)
        tries = _TRIES if self.is_for_counts or self.tables is not None else 1

        def excess(value: Array) -> tuple[Array, Array]:
            terms = noise.terms(jnp.where(is_inside, self.curve(value), state.curve))
            return terms, normal.log_prior_ratio(value, state.variances)

        def attempt(now: tuple, inputs: tuple[Array, Array, Array]) -> tuple[tuple, None]:
            (value, terms, ratio), (stride, offset, uniform) = now, inputs
            value = (
                normal.centre + jnp.sqrt(1 - stride**2) * (value - normal.centre) + stride * offset
            )
            new = value, *excess(value)
            gain = (new[1] - terms).sum() + new[2] - ratio
            return tree_where(jnp.log(uniform) < gain, new, now), None

        value = jnp.where(state.is_settling, normal.centre, state.coefficients[start])
        strides = as_float(np.geomspace(1, _SHORTEST_STRIDE, tries))
        inputs = strides, normal.offsets(offset_key, tries), _random.uniform(test_key, (tries,))
        value = lax.scan(attempt, (value, *excess(value)), inputs)[0][0]
        anchor = jnp.where(state.is_settling, normal.centre, state.anchor)
        state = state._replace(anchor=anchor, is_settling=jnp.bool_(False))
        return self._with_block(state, start, end, value)

    def _split_or_merge(
        self, key: PRNGKey, state: CycleState, noise: Noise, tables: PriorTables
    ) -> tuple[CycleState, Array]:
        """Add a change anywhere or remove any, with new coefficients for the blocks it alters."""
        n, (choice_key, place_key, offset_key) = len(self.basis), branches(key, 3)
        coin, place, test = _random.uniform(choice_key, (3,))
        splits = coin < 0.5
        cut = jnp.where(
            splits,
            1 + _random.below(place, jnp.int32(n - 1)),
            any_change(place_key, state.partition),
        )
        start, end = (edges[cut] for edges in neighbours(state.partition))
        # The whole block, and its two parts.
        starts, ends = jnp.stack([start, start, cut]), jnp.stack([end, cut, end])
        laws = jax.vmap(self._posterior, (None, None, 0, 0))(noise, state, starts, ends)
        keys = jax.vmap(_random.branch, (None, 0))(offset_key, jnp.arange(3))
        drawn = laws.centre + jax.vmap(lambda law, key: law.offsets(key, 1)[0])(laws, keys)
        is_new = jnp.array([False, True, True]) == splits
        values = jnp.where(is_new[:, None], drawn, state.coefficients[starts])
        ratios = jax.vmap(_Normal.log_prior_ratio, (0, 0, None))(laws, values, state.variances)

        is_cut = times(n) == cut
        whole = self._with_block(state, start, end, values[0])
        whole = whole._replace(partition=state.partition & ~is_cut)
        parts = self._with_block(
            self._with_block(state, start, cut, values[1]), cut, end, values[2]
        )
        parts = parts._replace(partition=state.partition | is_cut)
        others = count_changes(whole.partition)
        odds = (
            (noise.terms(parts.curve) - noise.terms(whole.curve)).sum()
            + (ratios[1] + ratios[2] - ratios[0])
            + log_split_odds(tables, start, cut, end)
            + log_count_odds(tables, others)
            + _log_proposal_odds(n, others)
        )
        is_possible = (cut > 0) & (state.partition[cut] != splits)
        accepts = is_possible & (jnp.log(test) < jnp.where(splits, odds, -odds))
        return tree_where(accepts, tree_where(splits, parts, whole), state), accepts

    def _shift(
        self, key: PRNGKey, state: CycleState, noise: Noise, tables: PriorTables
    ) -> CycleState:
        """Move one change between its neighbours, by steps of all sizes."""
        t, (place_key, step_key) = times(len(self.basis)), branches(key, 2)
        old = any_change(place_key, state.partition)
        start, end = (edges[old] for edges in neighbours(state.partition))
        left, right = state.coefficients[start], state.coefficients[old]
        is_inside, curves = self._within(start, end), (self.curve(left), self.curve(right))

        def weights(cut: Array) -> tuple[Array, Array]:
            curve = jnp.where(is_inside, jnp.where(t < cut, *curves), state.curve)
            return noise.terms(curve), log_split_odds(tables, start, cut, end)

        def attempt(now: tuple, uniforms: Array) -> tuple[tuple, None]:
            size = (as_float(end - start) ** uniforms[0]).astype(jnp.int32)
            cut = now[0] + jnp.where(uniforms[1] < 0.5, size, -size)
            is_allowed = (start < cut) & (cut < end)
            new = cut, *weights(jnp.where(is_allowed, cut, old))
            gain = (new[1] - now[1]).sum() + new[2] - now[2]
            return tree_where(is_allowed & (jnp.log(uniforms[2]) < gain), new, now), None

        uniforms = _random.uniform(step_key, (2 * _TRIES, 3))
        cut = lax.scan(attempt, (old, *weights(old)), uniforms)[0][0]
        moved = self._with_block(self._with_block(state, start, cut, left), cut, end, right)
        moved = moved._replace(partition=(state.partition & (t != old)) | (t == cut))
        return tree_where(old > 0, moved, state)

    def _redraw_variances(self, key: PRNGKey, state: CycleState) -> CycleState:
        decay = as_float(1 / self.harmonics.orders**2)
        is_first = as_float(opens_block(state.partition)[: len(state.coefficients)])
        drawn = gammas(key, 1 + jnp.append(len(decay), jnp.full_like(decay, is_first.sum())))
        scale = drawn[0] / (1 + (decay / state.variances[::2]).sum())
        squares = matmul(is_first, state.coefficients**2).reshape(-1, 2).sum(1)
        return state._replace(variances=jnp.repeat((scale * decay + squares / 2) / drawn[1:], 2))

    def step(self, key: PRNGKey, state: CycleState, noise: Noise) -> tuple[CycleState, Array]:
        """One update of everything, and whether it added or removed a change."""
        keys, accepts = branches(key, 4), jnp.bool_(False)
        state = self._redraw(keys[0], state, noise)
        if self.tables is not None and len(self.basis) > 1:
            state, accepts = self._split_or_merge(keys[1], state, noise, self.tables)
            state = self._shift(keys[2], state, noise, self.tables)
        return self._redraw_variances(keys[3], state), as_float(accepts)

    def future(
        self, key: PRNGKey, curve: Array, partition: Array | None, time: Float[Array, " horizon"]
    ) -> tuple[Float[Array, " horizon"], Bool[Array, " horizon"]]:
        """Carry a drawn curve on. A new block's harmonics are about as strong as the last's."""
        n, (change_key, value_key) = len(curve), branches(key, 2)
        is_last = as_float(jnp.ones(n))
        if self.tables is not None and partition is not None:
            is_last = as_float(jnp.cumsum(partition) == partition.sum())
        # The curve lies in the span of the basis and a constant, which so recovers it.
        design = jnp.column_stack([self.basis, jnp.ones(n)]) * is_last[:, None]
        gram = matmul(design.T, design)
        gram += jnp.eye(len(gram)) * n * jnp.finfo(gram.dtype).eps ** 0.6
        last = cho_solve((jnp.linalg.cholesky(gram), True), matmul(curve, design))[:-1]
        ahead, opens = self.harmonics.basis(time), jnp.zeros(len(time), bool)
        values = last[None]
        if self.tables is not None and partition is not None:
            opens = changes_ahead(change_key, self.tables.prior, partition, len(time))
            sizes = jnp.repeat(jnp.sqrt((last**2).reshape(-1, 2).mean(1)), 2)
            values = held(opens, last, sizes * normals(value_key, ahead.shape))
        return (ahead * values).sum(1) - self._offset(matmul(values, self.basis.T)).ravel(), opens


def _log_proposal_odds(n: int, others: Array) -> Array:
    """The chance of proposing to remove a given change, over that of proposing to add it."""
    return jnp.log((n - 1) / as_float(others + 1))
