"""Like blocks, stacked so that one program serves them all."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcp._arrays import is_on_host, xp
from jaxcp._fields import has_distribution, is_traced, leaves_of
from jaxcp.blocks._base import Block, Stats, Time, empty_stats
from jaxcp.blocks._nodes import NodeBlock

# Fewer like columns than this run faster each on its own, and cost little to compile.
_FEWEST_TO_STACK = 4


class Group(eqx.Module):
    """The block of one column, or of several like ones with a leading axis on every leaf.

    Values and parameters then have a last axis over the columns. In statistics that axis comes just
    before the block's own.
    """

    block: Block
    columns: tuple[int, ...] = eqx.field(static=True)
    # The leaves that were single numbers where a vector is allowed, and so gained a last axis.
    widened: tuple[int, ...] = eqx.field(static=True, default=())

    _is_stack: ClassVar[bool] = True

    @classmethod
    def of(cls, blocks: Sequence[Block], columns: Sequence[int]) -> "Group":
        if len(blocks) == 1:
            return cls(blocks[0], tuple(columns))
        stacked, widened = [], []
        alike = zip(*map(jax.tree.leaves, blocks), strict=True)
        for i, (leaf, values) in enumerate(zip(leaves_of(blocks[0]), alike, strict=True)):
            stacked.append((jnp if is_traced(values) else np).asarray(values))
            if leaf.declaration and leaf.declaration.axes and stacked[i].ndim == 1:
                stacked[i] = stacked[i][:, None]
                widened.append(i)
        block = jax.tree.unflatten(jax.tree.structure(blocks[0]), stacked)
        return cls(block, tuple(columns), tuple(widened))

    @property
    def is_single(self) -> bool:
        return len(self.columns) == 1

    def member(self, place: int) -> Block:
        """The block of `columns[place]`."""
        if self.is_single:
            return self.block
        leaves, layout = jax.tree.flatten(self.block)
        own = (
            leaf[place, 0] if i in self.widened else leaf[place] for i, leaf in enumerate(leaves)
        )
        return jax.tree.unflatten(layout, own)

    def take(self, values: Array) -> Array:
        """This group's part of an array whose last axis runs over all the columns."""
        return values[..., self.columns[0] if self.is_single else np.array(self.columns)]

    def time(self, t: Time) -> Time:
        """An index that broadcasts against this group's values."""
        return xp.asarray(t)[..., None] if is_on_host() and not self.is_single else t

    def apply(self, function: Callable, *arguments: Any, axes: Any = 0, out: int = 0) -> Any:
        """`function(*arguments)` for each column, which `axes` and `out` locate under `vmap`."""
        if self.is_single or is_on_host():
            return function(*arguments)
        return jax.vmap(function, axes, out, axis_size=len(self.columns))(*arguments)

    def call(self, method: str, *arguments: Any, axes: tuple = (), out: int = 0) -> Any:
        """`apply` for a method of the block. The columns are on axis 0, unless `axes` differs."""
        function = lambda block, *own: getattr(block, method)(*own)  # noqa: E731
        in_axes = (0, *axes) if axes else 0
        return self.apply(function, self.block, *arguments, axes=in_axes, out=out)

    def empty(self) -> Stats:
        if self.is_single or not is_on_host():
            return self.apply(empty_stats, self.block)
        repeat = lambda leaf: np.broadcast_to(leaf, (len(self.columns), *leaf.shape))  # noqa: E731
        return jax.tree.map(repeat, empty_stats(self.member(0)))

    def total(self, values: Array) -> Array:
        return values if self.is_single else values.sum(-1)


def like_columns(blocks: Sequence[Block]) -> list[list[int]]:
    """The indices of the blocks, in groups that differ only in their numbers."""
    alike: dict[Any, list[int]] = {}
    for column, block in enumerate(blocks):
        leaves, layout = jax.tree.flatten(block)
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        alike.setdefault((layout, shapes), []).append(column)
    return list(alike.values())


def _can_stack(block: Block) -> bool:
    """`vmap` serves any block. The host can broadcast only over fields whose axes are declared."""
    if has_distribution(block):
        return False
    if not (is_on_host() and block._runs_on_host):
        return True
    return all(leaf.declaration for leaf in leaves_of(block)) and not _has_nodes(block)


def _has_nodes(block: Block) -> bool:
    """Nodes are placed by the hyperparameters, so they differ from column to column."""
    return isinstance(block, NodeBlock) or any(map(_has_nodes, block._inner_blocks))


class Stacks(eqx.Module):
    """A sequence of blocks, held as groups. `is_arrayed` keeps their parameters as arrays too."""

    groups: tuple[Group, ...]
    is_arrayed: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(cls, blocks: Sequence[Block]) -> "Stacks":
        compact = [block._compact() for block in blocks]
        parts = []
        for columns in like_columns(compact):
            is_stacked = len(columns) >= _FEWEST_TO_STACK and _can_stack(compact[columns[0]])
            parts += [columns] if is_stacked else [[j] for j in columns]
        return cls(tuple(Group.of([compact[j] for j in part], part) for part in sorted(parts)))

    def __len__(self) -> int:
        return sum(len(group.columns) for group in self.groups)

    def __getitem__(self, column: int) -> Block:
        column = range(len(self))[column]
        group = next(group for group in self.groups if column in group.columns)
        return group.member(group.columns.index(column))

    def __iter__(self) -> Iterator[Block]:
        return map(self.__getitem__, range(len(self)))
