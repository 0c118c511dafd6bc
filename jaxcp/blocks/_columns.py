"""Several series that change at the same times."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcp._numerics import as_float
from jaxcp.blocks._base import Block, Parameters, Stats, Time


def _total(functions: Sequence[Callable[[Stats], Array]], stats: Stats) -> Array:
    return as_float(sum(function(own) for function, own in zip(functions, stats, strict=True)))


class Columns(Block):
    """A block for each column of y, which has shape (n, d). The columns share one partition.

    They are independent given it, and each may have its own missing values. Estimates are named
    "column.parameter". A sequence of blocks names its columns "0", "1", ....

    >>> from jaxcp import blocks
    >>> both = blocks.Columns({"price": blocks.Normal(0, 1, 2, 1), "sales": blocks.Poisson(2, 1)})
    >>> sorted(both.estimates(both.empty()))
    ['price.mean', 'price.variance', 'sales.rate']
    """

    blocks: tuple[Block, ...]
    names: tuple[str, ...] = eqx.field(static=True)

    multivariate: ClassVar[bool] = True

    def __init__(self, blocks: Mapping[str, Block] | Sequence[Block]) -> None:
        if not isinstance(blocks, Mapping | Sequence) or not blocks:
            raise TypeError("Columns needs a dict or a list with a block for each column")
        named = blocks if isinstance(blocks, Mapping) else dict(enumerate(blocks))
        self.names, self.blocks = tuple(map(str, named)), tuple(named.values())
        for name, block in zip(self.names, self.blocks, strict=True):
            if not isinstance(block, Block):
                raise TypeError(f"Columns: column {name!r} needs a block, got {block!r}")

    @property
    def drifting(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(self._join(dict.fromkeys(b.drifting, as_float(0)) for b in self.blocks))

    @property
    def level(self) -> str | None:
        return None

    @property
    def memory(self) -> int:
        return max(block.memory for block in self.blocks)

    @property
    def observation_shape(self) -> tuple[int, ...]:
        return (len(self.blocks),)

    @property
    def _wanders(self) -> bool:
        return any(block._wanders for block in self.blocks)

    def _with(self, parts: Iterable) -> Iterable[tuple]:
        return zip(self.blocks, parts, strict=True)

    def _with_columns(self, y: Array | np.ndarray, ndim: int) -> Iterable[tuple]:
        if y.ndim != ndim or y.shape[-1] != len(self.blocks):
            raise ValueError(
                f"Columns has {len(self.blocks)} blocks, so it needs that many columns, "
                f"but the data have shape {y.shape}"
            )
        return self._with(y.T)

    def _join(self, parts: Iterable[Parameters]) -> Parameters:
        named = zip(self.names, parts, strict=True)
        return {f"{column}.{name}": value for column, own in named for name, value in own.items()}

    def _split(self, parameters: Parameters) -> Iterable[Parameters]:
        for column, block in zip(self.names, self.blocks, strict=True):
            names = jax.eval_shape(lambda block: block.estimates(block.empty()), block)
            keys = {name: f"{column}.{name}" for name in names}
            yield {name: parameters[key] for name, key in keys.items() if key in parameters}

    def empty(self) -> Stats:
        return tuple(block.empty() for block in self.blocks)

    def single(self, y: Float[Array, " d"], t: Time) -> Stats:
        return self.observe(y, t)

    def observe(self, y: Float[Array, " d"], t: Time) -> Stats:
        return tuple(block.observe(own, t) for block, own in self._with_columns(as_float(y), 1))

    def statistics(self, y: Float[ArrayLike, "n d"]) -> Stats:
        return tuple(block.statistics(own) for block, own in self._with_columns(as_float(y), 2))

    def observe_next(self, y: Float[Array, " d"], history: Array, t: Time) -> Stats:
        return tuple(b.observe_next(y[j], history[:, j], t) for j, b in enumerate(self.blocks))

    def merge(self, left: Stats, right: Stats) -> Stats:
        return tuple(b.merge(*pair) for b, pair in self._with(zip(left, right, strict=True)))

    def log_marginal(self, stats: Stats) -> Float[Array, ""]:
        return _total([block.log_marginal for block in self.blocks], stats)

    def tabulated(self, max_count: int) -> Callable[[Stats], Float[Array, ""]]:
        return jax.tree_util.Partial(_total, [block.tabulated(max_count) for block in self.blocks])

    def estimates(self, stats: Stats) -> Parameters:
        return self._join(block.estimates(own) for block, own in self._with(stats))

    def sample_parameters(self, key: PRNGKey, stats: Stats) -> Parameters:
        inputs = zip(jax.random.split(key, len(stats)), stats, strict=True)
        return self._join(block.sample_parameters(*own) for block, own in self._with(inputs))

    def at_time(self, parameters: Parameters, t: Time) -> Parameters:
        return self._join(b.at_time(own, t) for b, own in self._with(self._split(parameters)))

    def smoothed(self, y: Float[ArrayLike, "n d"], partition: Bool[Array, " n"]) -> Parameters:
        columns = self._with_columns(as_float(y), 2)
        return self._join(block.smoothed(own, partition) for block, own in columns)

    def sample_paths(
        self,
        key: PRNGKey,
        y: Float[ArrayLike, "n d"],
        partition: Bool[Array, " n"],
        max_blocks: int | None = None,
    ) -> Parameters:
        inputs = zip(jax.random.split(key, len(self.blocks)), as_float(y).T, strict=True)
        paths = (b.sample_paths(*own, partition, max_blocks) for b, own in self._with(inputs))
        return self._join(paths)

    def sample_observation(self, key: PRNGKey, parameters: Parameters, t: Time) -> Array:
        inputs = zip(jax.random.split(key, len(self.blocks)), self._split(parameters), strict=True)
        return jnp.stack([as_float(b.sample_observation(*own, t)) for b, own in self._with(inputs)])

    def sample_next(self, key: PRNGKey, stats: Stats, history: Array, t: Time) -> Array:
        inputs = zip(jax.random.split(key, len(stats)), stats, history.T, strict=True)
        return jnp.stack([as_float(b.sample_next(*own, t)) for b, own in self._with(inputs)])

    def simulate(self, key: PRNGKey, partition: Bool[Array, " n"]) -> Float[Array, "n d"]:
        keys = jax.random.split(key, len(self.blocks))
        return jnp.stack([block.simulate(own, partition) for block, own in self._with(keys)], 1)

    def check_data(self, y: Float[np.ndarray, "n d"]) -> None:
        for name, (block, own) in zip(self.names, self._with_columns(y, 2), strict=True):
            try:
                block.check_data(own)
            except ValueError as error:
                raise ValueError(f"column {name!r}: {error}") from None

    def notes(self, y: Float[np.ndarray, "n d"]) -> list[str]:
        named = zip(self.names, self._with_columns(y, 2), strict=True)
        return [f"{name}: {note}" for name, (block, own) in named for note in block.notes(own)]
