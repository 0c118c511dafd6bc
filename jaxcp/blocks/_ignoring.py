"""A block that treats some observations as missing."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcp._numerics import as_float
from jaxcp.blocks._base import Block, Parameters, Stats, Time


class Ignoring(Block):
    """`block`, with the values at these 0-based positions set aside as if they were NaN.

    It keeps the decision to ignore an outlier in the model, and the data as they were.

    >>> from jaxcp import blocks
    >>> blocks.Ignoring(blocks.Poisson(2, 1), positions=[74, 58]).positions
    (58, 74)
    """

    block: Block
    positions: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, block: Block, positions: Sequence[int] | np.ndarray) -> None:
        if not isinstance(block, Block) or block.multivariate:
            raise TypeError(f"Ignoring needs a block for one column, got {block!r}")
        given = np.asarray(positions)
        if given.ndim != 1 or (given.size and (given.dtype.kind not in "iu" or given.min() < 0)):
            raise ValueError(f"Ignoring: positions must be a list of indices, got {positions!r}")
        self.block, self.positions = block, tuple(np.unique(given).tolist())

    @property
    def drifting(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.block.drifting

    @property
    def level(self) -> str | None:
        return self.block.level

    @property
    def memory(self) -> int:
        return self.block.memory

    @property
    def _wanders(self) -> bool:
        return self.block._wanders

    def _masked(self, y: Float[ArrayLike, " n"]) -> Float[Array, " n"]:
        return as_float(y).at[np.array(self.positions, np.int32)].set(jnp.nan, mode="drop")

    def kept(self, y: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """The series as the inner block sees it."""
        return np.where(np.isin(np.arange(len(y)), self.positions), np.nan, y)

    def empty(self) -> Stats:
        return self.block.empty()

    def single(self, y: Float[Array, ""], t: Time) -> Stats:
        return self.observe(y, t)

    def observe(self, y: Float[Array, ""], t: Time) -> Stats:
        is_ignored = (np.array(self.positions, np.int32) == jnp.asarray(t)).any()
        return self.block.observe(jnp.where(is_ignored, jnp.nan, y), t)

    def statistics(self, y: Float[ArrayLike, " n"]) -> Stats:
        return self.block.statistics(self._masked(y))

    def smoothed(self, y: Float[ArrayLike, " n"], partition: Bool[Array, " n"]) -> Parameters:
        return self.block.smoothed(self._masked(y), partition)

    def sample_paths(
        self,
        key: PRNGKey,
        y: Float[ArrayLike, " n"],
        partition: Bool[Array, " n"],
        max_blocks: int | None = None,
    ) -> Parameters:
        return self.block.sample_paths(key, self._masked(y), partition, max_blocks)

    def observe_next(self, y: Float[Array, ""], history: Array, t: Time) -> Stats:
        times = t - jnp.arange(len(history) + 1)
        is_ignored = (times[:, None] == jnp.array(self.positions, int)).any(1)
        kept = jnp.where(is_ignored, jnp.nan, jnp.append(y, history))
        return self.block.observe_next(kept[0], kept[1:], t)

    def merge(self, left: Stats, right: Stats) -> Stats:
        return self.block.merge(left, right)

    def log_marginal(self, stats: Stats) -> Float[Array, ""]:
        return self.block.log_marginal(stats)

    def tabulated(self, max_count: int) -> Callable[[Stats], Float[Array, ""]]:
        return self.block.tabulated(max_count)

    def estimates(self, stats: Stats) -> Parameters:
        return self.block.estimates(stats)

    def sample_parameters(self, key: PRNGKey, stats: Stats) -> Parameters:
        return self.block.sample_parameters(key, stats)

    def at_time(self, parameters: Parameters, t: Time) -> Parameters:
        return self.block.at_time(parameters, t)

    def sample_observation(self, key: PRNGKey, parameters: Parameters, t: Time) -> Array:
        return self.block.sample_observation(key, parameters, t)

    def sample_next(self, key: PRNGKey, stats: Stats, history: Array, t: Time) -> Array:
        return self.block.sample_next(key, stats, history, t)

    def simulate(self, key: PRNGKey, partition: Bool[Array, " n"]) -> Float[Array, " n"]:
        return self.block.simulate(key, partition)

    def check_data(self, y: Float[np.ndarray, " n"]) -> None:
        if self.positions and self.positions[-1] >= len(y):
            raise ValueError(
                f"Ignoring: position {self.positions[-1]} is beyond the series, "
                f"which has {len(y)} observations"
            )
        self.block.check_data(self.kept(y))

    def notes(self, y: Float[np.ndarray, " n"]) -> list[str]:
        return self.block.notes(self.kept(y))
