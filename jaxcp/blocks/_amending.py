"""The base of wrappers that alter each observation's statistics."""

import abc
from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxcp._numerics import as_float
from jaxcp.blocks._base import Block, Stats, Time
from jaxcp.blocks._columns import Columns, table_order
from jaxcp.blocks._multivariate_normal import MultivariateNormal
from jaxcp.blocks._wrapper import Wrapper, innermost


class Amending(Wrapper):
    """Passes the inner block's statistics of every observation through `_amended`."""

    @abc.abstractmethod
    def _amended(self, stats: Stats, y: Float[Array, "..."], t: Time) -> Stats:
        """This block's statistics of y at index t. All three may have leading axes."""

    def observe(self, y: Float[Array, "..."], t: Time) -> Stats:
        return self._amended(super().observe(y, t), as_float(y), t)

    def statistics(self, y: Float[ArrayLike, "n ..."]) -> Stats:
        y = as_float(y)
        return self._amended(super().statistics(y), y, self._indices(y))

    def observe_next(self, y: Float[Array, "..."], history: Array, t: Time) -> Stats:
        return self._amended(super().observe_next(y, history, t), as_float(y), t)


def column_order(block: Block, names: Sequence[str]) -> np.ndarray | slice:
    """The order into which `block._for_columns(names)` puts its columns."""
    core = innermost(block)
    is_named = isinstance(core, Columns | MultivariateNormal)
    return np.array(table_order(core.names, names)) if is_named else slice(None)


def level_names(block: Block) -> list[str | None]:
    """For each column, the estimate that is on the data's scale, if it has one."""
    core = innermost(block)
    if isinstance(core, Columns):
        pairs = zip(core.names, core.blocks, strict=True)
        return [own.level and f"{name}.{own.level}" for name, own in pairs]
    if isinstance(core, MultivariateNormal):
        return [f"{name}.mean" for name in core.names]
    return [block.level]


def level_columns(block: Block) -> dict[str, int | np.ndarray]:
    """The column of each level among the block's parameters; of an arrayed one, its columns."""
    core = innermost(block)
    if not getattr(core, "_is_arrayed", False):
        return {name: column for column, name in enumerate(level_names(block)) if name}
    columns = np.arange(len(core.names))
    if isinstance(core, MultivariateNormal):
        return {"mean": columns}
    return {f"{core.names[g.columns[0]]}.{g.block.level}": g.take(columns) for g in core._groups}
