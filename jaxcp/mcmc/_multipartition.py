"""The sampler of a multipartition model."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcp import _random
from jaxcp._multipartition import Multipartition, Paths, sole_parameter, without
from jaxcp._numerics import as_float
from jaxcp._one_kernel import one_kernel
from jaxcp.blocks._base import Stats
from jaxcp.mcmc._move import Move, apply_moves
from jaxcp.mcmc._protocol import Sampler, dispersed_partition
from jaxcp.mcmc._segments import per_block
from jaxcp.mcmc._shortlist import Listing
from jaxcp.mcmc._target import PriorTables, Target


class MultipartitionState(NamedTuple):
    """Each parameter's partition, its path, and the mean of the law that path was drawn from."""

    partitions: dict[str, Bool[Array, " n"]]
    paths: Paths
    means: Paths
    listings: dict[str, Listing] | None = None


class MultipartitionSampler(Sampler):
    """The partially collapsed Gibbs sampler.

    For each parameter in turn, it moves the partition with that parameter integrated out, and
    redraws the parameter before anything conditions on it.
    """

    model: Multipartition
    y: Float[Array, "n ..."]
    tables: dict[str, PriorTables]
    moves: tuple[Move, ...]

    @property
    def level(self) -> str | None:
        return self.model.level

    @property
    def drifting(self) -> tuple[str, ...]:
        reported = jax.eval_shape(
            lambda: self.model.report(dict.fromkeys(self.model.names, as_float(0)))
        )
        return tuple(name for name in reported if name not in self.model.names)

    def update(
        self, key: PRNGKey, state: MultipartitionState, name: str, tables: PriorTables
    ) -> tuple[MultipartitionState, Array]:
        """Move one parameter's partition under these prior weights, and redraw its path."""
        block, series = self.model.conditional(name, self.y, without(state.paths, name))
        target = Target.of(block, tables, series)
        if state.listings:
            target = dataclasses.replace(target, _listing=state.listings[name])
        move_key, key = _random.branch(key, 0), _random.branch(key, 1)
        partition, accepted = apply_moves(move_key, self.moves, target, state.partitions[name])

        def draw(stats: Stats, start: Array) -> tuple[Array, Array]:
            drawn = block.sample_parameters(_random.branch(key, start), stats)
            return sole_parameter(block, drawn), sole_parameter(block, block.estimates(stats))

        path, mean = per_block(draw, block, target.singles, partition)
        return state._replace(
            partitions=state.partitions | {name: partition},
            paths=state.paths | {name: path},
            means=state.means | {name: mean},
        ), accepted

    def init(self, key: PRNGKey, spread: Float[ArrayLike, ""] = 0.0) -> MultipartitionState:
        n, names, rough = len(self.y), self.model.names, self.model.start(self.y)
        partitions = {
            name: dispersed_partition(_random.branch(key, i), self.model.priors[name], n, spread)
            for i, name in enumerate(names)
        }
        paths = {name: jnp.broadcast_to(as_float(rough[name]), n) for name in names}
        return MultipartitionState(partitions, paths, paths)

    @one_kernel
    def step(
        self, key: PRNGKey, state: MultipartitionState
    ) -> tuple[MultipartitionState, dict[str, Any]]:
        names, info = self.model.names, {}
        for number, name in enumerate(names):
            state, info[name] = self.update(
                _random.branch(key, number), state, name, self.tables[name]
            )
        return state, info

    def partitions(self, state: MultipartitionState) -> dict[str, Bool[Array, " n"]]:
        return state.partitions

    def estimates(self, state: MultipartitionState) -> Paths:
        return self.model.report(state.means)

    def paths(self, key: PRNGKey, state: MultipartitionState) -> Paths:
        return self.model.report(state.paths)


class LearningSampler(MultipartitionSampler):
    """For a long series, it learns in the warm-up which times `Shortlist` should favour."""

    def init(self, key: PRNGKey, spread: Float[ArrayLike, ""] = 0.0) -> MultipartitionState:
        state = super().init(key, spread)
        blank = Listing.of(as_float(jnp.zeros(len(self.y))))
        return state._replace(listings=dict.fromkeys(state.paths, blank))

    def adapt(self, state: MultipartitionState, info: Any, iteration: Array) -> MultipartitionState:
        assert state.listings is not None
        learned = {
            name: own.learned(state.partitions[name], iteration)
            for name, own in state.listings.items()
        }
        return state._replace(listings=learned)
