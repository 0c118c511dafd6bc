"""A block that treats some observations as missing."""

from collections.abc import Sequence
from typing import Self

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxcp._arrays import host_capable, xp
from jaxcp._fields import REAL, hyperparameter, replaced
from jaxcp.blocks._base import Block
from jaxcp.blocks._wrapper import Wrapper


@jax.tree_util.register_static
class _Positions(tuple[int, ...]):
    """Indices, which are not leaves of the model as hyperparameters are."""


@host_capable
class Ignoring(Wrapper):
    """Another block, with some values set aside as if they were NaN.

    It keeps the decision to ignore an outlier in the model, and the data as they were.

    Args:
        block: A block for one column.
        positions: The 0-based indices of the values to set aside.

    Raises:
        TypeError: If `block` is not a block for one column.
        ValueError: If `positions` is not a list of indices.

    >>> from jaxcp import blocks
    >>> blocks.Ignoring(blocks.Poisson(2, 1), positions=[74, 58]).positions
    (58, 74)
    """

    positions: tuple[int, ...] = hyperparameter(REAL, axes=1, is_data=True, converter=None)

    def __init__(self, block: Block, positions: Sequence[int] | np.ndarray) -> None:
        if not isinstance(block, Block) or block.multivariate:
            raise TypeError(f"Ignoring needs a block for one column, got {block!r}")
        given = np.asarray(positions)
        if given.ndim != 1 or (given.size and (given.dtype.kind not in "iu" or given.min() < 0)):
            raise ValueError(f"Ignoring: positions must be a list of indices, got {positions!r}")
        self.block, self.positions = block, _Positions(np.unique(given).tolist())

    def _to_inner(self, y: Float[Array, "m ..."], t: Int[Array, "m ..."]) -> Float[Array, "m ..."]:
        positions = xp.asarray(self.positions, int)
        if positions.ndim > 1:  # On the host, each of several like columns has its own.
            return xp.where((t[..., None] == positions).any(-1), xp.nan, y)
        return xp.where(xp.isin(t, positions), xp.nan, y)

    def _compact(self) -> Self:
        """The positions as an array of one of a few sizes, filled up with an index of no value."""
        if not isinstance(self.positions, _Positions):
            return self
        count = len(self.positions)
        padded = np.full(max(16, 1 << (count - 1).bit_length()), -1)
        padded[:count] = self.positions
        return replaced(super()._compact(), positions=padded)

    def kept(self, y: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """The series as the inner block sees it.

        Args:
            y: The series.

        Returns:
            A NumPy copy, with NaN at the ignored positions.
        """
        return self._seen(y)

    def check_data(self, y: Float[np.ndarray, " n"]) -> None:
        if (last := max(self.positions, default=-1)) >= len(y):
            raise ValueError(
                f"Ignoring: position {last} is beyond the series, which has {len(y)} observations"
            )
        super().check_data(y)
