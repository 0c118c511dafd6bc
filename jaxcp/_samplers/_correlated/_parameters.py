"""The sampler of a multipartition model whose partitions are coupled."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcp import _random
from jaxcp._multipartition import Paths, without
from jaxcp._numerics import as_float, entry, tree_where
from jaxcp._one_kernel import one_kernel
from jaxcp._samplers._correlated import _events
from jaxcp._samplers._correlated._events import SHARED, Latent
from jaxcp.mcmc._multipartition import MultipartitionSampler, MultipartitionState
from jaxcp.mcmc._segments import times, total
from jaxcp.mcmc._target import count_changes
from jaxcp.priors._coupling import Coupling

_LONGEST_SHIFT = 16


class CoupledState(NamedTuple):
    parts: MultipartitionState
    latent: Latent


class CoupledSampler(MultipartitionSampler):
    """The usual updates under the hazards that the events and rates give, and then those."""

    coupling: Coupling

    def _cuts(self, parts: MultipartitionState) -> Bool[Array, "d n"]:
        return jnp.stack([parts.partitions[name] for name in self.model.names])

    def init(self, key: PRNGKey, spread: Float[ArrayLike, ""] = 0.0) -> Any:
        d, n = len(self.model.names), len(self.y)
        latent = _events.start(_random.branch(key, d), self.coupling, d, n, spread)
        return CoupledState(super().init(key, spread), latent)

    def _shift_event(self, key: PRNGKey, state: CoupledState) -> tuple[CoupledState, Array]:
        """Move an event with its changes, and keep the values on either side of them.

        One parameter at a time, a shared change could move only by ceasing to be shared.
        """
        (parts, (events, rates)), t = state, times(len(self.y))
        pick, size, side, accept = _random.uniform(key, (4,))
        chosen = _events.nth_event(events, _random.below(pick, count_changes(events)))
        old = jnp.argmax(chosen).astype(jnp.int32)
        new = old + jnp.where(side < 0.5, -1, 1) * (_LONGEST_SHIFT**size).astype(jnp.int32)
        crossed = (t >= jnp.minimum(old, new)) & (t < jnp.maximum(old, new))
        is_free = (old > 0) & (new > 0) & (new < len(t)) & ~(events & (t == new)).any()
        partitions, paths, log_ratio = dict(parts.partitions), dict(parts.paths), as_float(0)
        for name in self.model.names:
            block, series = self.model.conditional(name, self.y, without(paths, name))
            if not hasattr(block, "log_likelihood"):
                return state, jnp.bool_(False)
            cuts, path = partitions[name], paths[name]
            joins = entry(cuts, old)
            is_free &= ~(cuts & ~chosen & ((t == new) | (crossed & joins))).any()
            grown = entry(path, jnp.maximum(old - (new > old), 0))
            paths[name] = jnp.where(crossed & joins, grown, path)
            partitions[name] = jnp.where(joins, (cuts & ~chosen) | (t == new), cuts)
            # Summed over the parameters, these steps telescope to the whole likelihood ratio.
            at, singles = jax.vmap(block.log_likelihood), block.statistics(series)
            log_ratio += total(at(singles, paths[name]) - at(singles, path))
        latent = Latent((events & ~chosen) | (t == new), rates)
        moved = CoupledState(parts._replace(partitions=partitions, paths=paths), latent)
        is_accepted = is_free & (jnp.log(accept) < log_ratio)
        return tree_where(is_accepted, moved, state), is_accepted

    @one_kernel
    def step(self, key: PRNGKey, state: Any) -> tuple[Any, dict[str, Any]]:
        (parts, latent), shifted = self._shift_event(_random.branch(key, 0), state)
        log_odds = jnp.where(times(len(self.y)) > 0, latent.rates.log_odds(latent.events), 0)
        info = {SHARED: as_float(shifted)}
        for row, name in enumerate(self.model.names):
            tables = dataclasses.replace(self.tables[name], openings=log_odds[row])
            parts, info[name] = self.update(_random.branch(key, row + 2), parts, name, tables)
        latent_key = _random.branch(key, 1)
        latent = _events.update(latent_key, self.coupling, latent.rates, self._cuts(parts))
        return CoupledState(parts, latent), info

    def partitions(self, state: Any) -> dict[str, Bool[Array, " n"]]:
        return state.parts.partitions | {SHARED: state.latent.shared(self._cuts(state.parts))}

    def estimates(self, state: Any) -> Paths:
        return super().estimates(state.parts)

    def paths(self, key: PRNGKey, state: Any) -> Paths:
        return super().paths(key, state.parts)

    def scalars(self, state: Any) -> dict[str, Float[Array, ""]]:
        return state.latent.scalars()
