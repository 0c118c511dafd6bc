"""The base of blocks that adapt another block."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcp._arrays import on_host, xp
from jaxcp._fields import replaced
from jaxcp._numerics import as_float
from jaxcp.blocks._base import Block, Parameters, Stats, Time


class Wrapper(Block):
    """Forwards everything to another block, so that a subclass overrides only what it changes.

    Most wrappers need only some of four hooks, each of which is the identity by default:
    `_to_inner` and `_from_inner` for the series, `_reported` for the estimates, and `_inner_stats`
    if they keep statistics of their own. Wrappers may be nested.

    Args:
        block: The inner block.

    Raises:
        TypeError: If that is not a `Block`.
    """

    block: Block

    def __check_init__(self) -> None:
        if not isinstance(self.block, Block):
            raise TypeError(f"{type(self).__name__} needs a block, got {self.block!r}")

    def _to_inner(self, y: Float[Array, "m ..."], t: Int[Array, "m ..."]) -> Float[Array, "m ..."]:
        """What the inner block sees of consecutive values, oldest first, at the indices t.

        A wrapper that looks back gives NaN where it lacks an earlier value, and adds to `memory`.
        """
        return y

    def _from_inner(self, value: Array, t: Time) -> Array:
        """A value that the inner block drew for index t, on the scale of the data."""
        return value

    def _reported(self, paths: Parameters, t: Time) -> Parameters:
        """What to report at index t, from what the inner block does. It must be linear."""
        return paths

    def _inner_stats(self, stats: Stats) -> Stats:
        """The inner block's part of the statistics."""
        return stats

    def _inner_series(self, y: Float[ArrayLike, "m ..."], first: Time | int = 0) -> Array:
        """`_to_inner` for a stretch that starts at index `first`."""
        y = as_float(y)
        return self._to_inner(y, first + self._indices(y))

    def _seen(self, y: Float[np.ndarray, "n ..."]) -> Float[np.ndarray, "n ..."]:
        """`_inner_series` in NumPy."""
        with on_host():
            return np.asarray(self._inner_series(y))

    @property
    def drifting(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.block.drifting

    @property
    def multivariate(self) -> bool:  # type: ignore[override]
        return self.block.multivariate

    @property
    def level(self) -> str | None:
        return self.block.level

    @property
    def memory(self) -> int:
        return self.block.memory

    @property
    def observation_shape(self) -> tuple[int, ...]:
        return self.block.observation_shape

    @property
    def _inner_blocks(self) -> Sequence[Block]:
        return (self.block,)

    @property
    def _nodes(self) -> Any:
        """The inner block's quadrature nodes, if it has some and they give this likelihood."""
        is_changed = self._overrides("log_marginal") and not self._overrides(
            "_node_log_likelihoods"
        )
        return None if is_changed else getattr(self.block, "_nodes", None)

    def _node_log_likelihoods(self, stats: Stats) -> Array:
        return self.block._node_log_likelihoods(self._inner_stats(stats))  # type: ignore[attr-defined]

    @property
    def _grown_log_marginals(self) -> Callable[..., Array] | None:
        """The inner block's shortcut for a table of log marginals, if it has one that applies."""
        is_changed = self._overrides("log_marginal", "_inner_stats")
        return None if is_changed else getattr(self.block, "_grown_log_marginals", None)

    def _compact(self) -> Self:
        return replaced(self, block=self.block._compact())

    @property
    def _reads_names(self) -> bool:
        """Whether it may need the inner block's parameters under their own names."""
        return self._overrides(
            *("estimates", "sample_parameters", "at_time", "smoothed", "sample_paths"),
            *("_reported", "_reported_paths"),
        )

    @property
    def _is_arrayed(self) -> bool:
        return getattr(self.block, "_is_arrayed", False)

    def _arrayed(self) -> Self:
        own = self._compact()
        return own if self._reads_names else replaced(own, block=own.block._arrayed())

    def _by_name(self, arrays: Parameters) -> Parameters:
        return self.block._by_name(arrays)

    def _for_columns(self, names: Sequence[str]) -> Self:
        return replaced(self, block=self.block._for_columns(names))

    def empty(self) -> Stats:
        return self.block.empty()

    def single(self, y: Float[Array, "..."], t: Time) -> Stats:
        return self.observe(y, t)

    def observe(self, y: Float[Array, "..."], t: Time) -> Stats:
        return self.block.observe(self._to_inner(as_float(y)[None], xp.asarray(t)[None])[0], t)

    def statistics(self, y: Float[ArrayLike, "n ..."]) -> Stats:
        return self.block.statistics(self._inner_series(y))

    def observe_next(self, y: Float[Array, "..."], history: Array, t: Time) -> Stats:
        stretch = xp.concatenate([as_float(y)[None], history])[::-1]
        seen = self._inner_series(stretch, t - len(history))[::-1]
        return self.block.observe_next(seen[0], seen[1:], t)

    def merge(self, left: Stats, right: Stats) -> Stats:
        return self.block.merge(left, right)

    def log_marginal(self, stats: Stats) -> Float[Array, ""]:
        return self.block.log_marginal(self._inner_stats(stats))

    def tabulated(self, max_count: int) -> Callable[[Stats], Float[Array, ""]]:
        if self._overrides("log_marginal", "_inner_stats"):
            return super().tabulated(max_count)
        return self.block.tabulated(max_count)

    def estimates(self, stats: Stats) -> Parameters:
        return self.block.estimates(self._inner_stats(stats))

    def sample_parameters(self, key: PRNGKey, stats: Stats) -> Parameters:
        return self.block.sample_parameters(key, self._inner_stats(stats))

    def at_time(self, parameters: Parameters, t: Time) -> Parameters:
        return self._reported(self.block.at_time(parameters, t), t)

    def _overrides(self, *names: str) -> bool:
        return any(getattr(type(self), name) is not getattr(Wrapper, name) for name in names)

    @property
    def _has_inner_paths(self) -> bool:
        """Whether paths come from the inner block, rather than from this one's own parameters."""
        return self._wanders or not self._overrides("estimates", "sample_parameters", "at_time")

    def _reported_paths(self, paths: Parameters, n: int) -> Parameters:
        """What to report at all n times, from the inner block's paths."""
        return jax.vmap(self._reported)(paths, jnp.arange(n))

    def smoothed(self, y: Float[ArrayLike, "n ..."], partition: Bool[Array, " n"]) -> Parameters:
        if not self._has_inner_paths:
            return super().smoothed(y, partition)
        paths = self.block.smoothed(self._inner_series(y), partition)
        return self._reported_paths(paths, len(partition))

    def sample_paths(
        self,
        key: PRNGKey,
        y: Float[ArrayLike, "n ..."],
        partition: Bool[Array, " n"],
        max_blocks: int | None = None,
    ) -> Parameters:
        if not self._has_inner_paths:
            return super().sample_paths(key, y, partition, max_blocks)
        paths = self.block.sample_paths(key, self._inner_series(y), partition, max_blocks)
        return self._reported_paths(paths, len(partition))

    def sample_observation(self, key: PRNGKey, parameters: Parameters, t: Time) -> Array:
        return self._from_inner(self.block.sample_observation(key, parameters, t), t)

    def sample_next(self, key: PRNGKey, stats: Stats, history: Array, t: Time) -> Array:
        seen = self._inner_series(history[::-1], t - len(history))[::-1]
        return self._from_inner(self.block.sample_next(key, self._inner_stats(stats), seen, t), t)

    def simulate(self, key: PRNGKey, partition: Bool[Array, " n"]) -> Float[Array, "n ..."]:
        drawn = self.block.simulate(key, partition)
        return jax.vmap(self._from_inner)(drawn, jnp.arange(len(partition)))

    def check_data(self, y: Float[np.ndarray, "n ..."]) -> None:
        super().check_data(y)
        self.block.check_data(self._seen(y))

    def _is_impossible(self, y: Float[Array, "n ..."]) -> Bool[Array, ""]:
        return super()._is_impossible(y) | self.block._is_impossible(self._inner_series(y))

    def notes(self, y: Float[np.ndarray, "n ..."]) -> list[str]:
        return self.block.notes(self._seen(y))


def innermost(block: Block) -> Any:
    """The block inside all the wrappers."""
    return innermost(block.block) if isinstance(block, Wrapper) else block
