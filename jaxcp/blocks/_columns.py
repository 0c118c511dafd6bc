"""Several series that change at the same times."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcp._arrays import host_capable, is_on_host, xp
from jaxcp._fields import has_distribution, is_traced, replaced
from jaxcp._numerics import as_float, entry
from jaxcp.blocks._base import Block, Parameters, Stats, Time
from jaxcp.blocks._stacks import Group, Stacks

T = TypeVar("T")


def table_order(own: Sequence[str], table: Sequence[str]) -> list[int]:
    """For each of a table's columns, which of a block's: the one of that name, else the next free.

    Names that only count the columns, or a table of another width, leave the order as it is.
    """
    if len(own) != len(table) or _are_numbers(own):
        return list(range(len(own)))
    free = {name: j for j, name in enumerate(own)}
    matched = [free.pop(str(name), None) for name in table]
    rest = iter(free.values())
    return [next(rest) if j is None else j for j in matched]


def _are_numbers(names: Sequence[str]) -> bool:
    return all(name == str(j) for j, name in enumerate(names))


def _tabulated_total(groups: Sequence[Group], functions: Sequence[Callable], stats: Stats) -> Array:
    parts = zip(groups, functions, stats, strict=True)
    return as_float(sum(g.total(g.apply(lambda f, s: f(s), *own)) for g, *own in parts))


@host_capable
class Columns(Block):
    """A block for each column of y, which has shape (n, d). The columns share one partition.

    They are independent given it, so the log marginals add, and each column may have its own
    missing values. Estimates are named "column.parameter". Blocks of one kind run together, so a
    wide table compiles about as fast as a narrow one.

    Args:
        blocks: A dict of blocks by column name, or a list, whose columns are named "0", "1", ....
            `fit` gives a table's column the block of the same name, and pairs the rest in order.

    Raises:
        TypeError: If `blocks` is empty or holds anything but blocks.
        ValueError: If two columns have the same name.

    >>> from jaxcp import blocks
    >>> both = blocks.Columns({"price": blocks.Normal(0, 1, 2, 1), "sales": blocks.Poisson(2, 1)})
    >>> sorted(both.estimates(both.empty()))
    ['price.mean', 'price.variance', 'sales.rate']
    """

    blocks: tuple[Block, ...]  # After `_compact` it is a `Stacks`, which reads the same.
    names: tuple[str, ...] = eqx.field(static=True)

    multivariate: ClassVar[bool] = True

    def __init__(self, blocks: Mapping[str, Block] | Sequence[Block]) -> None:
        if not isinstance(blocks, Mapping | Sequence) or not blocks:
            raise TypeError("Columns needs a dict or a list with a block for each column")
        named = blocks if isinstance(blocks, Mapping) else dict(enumerate(blocks))
        self.names, self.blocks = tuple(map(str, named)), tuple(named.values())
        if len(set(self.names)) < len(self.names):
            raise ValueError(f"Columns: the names must differ as text, got {list(named)}")
        for name, block in zip(self.names, self.blocks, strict=True):
            if not isinstance(block, Block):
                raise TypeError(f"Columns: column {name!r} needs a block, got {block!r}")

    def _as_call(self) -> tuple[str, dict[str, Any], str]:
        named = dict(zip(self.names, self.blocks, strict=True))
        name = "blocks.Columns" if type(self) is Columns else type(self).__name__
        return name, {"blocks": list(self.blocks) if _are_numbers(self.names) else named}, ""

    @property
    def drifting(self) -> tuple[str, ...]:  # type: ignore[override]
        is_stacked = isinstance(self.blocks, Stacks)
        stacks = {j: g.block for g in self._groups for j in g.columns} if is_stacked else None
        named = ((column, (stacks or self.blocks)[j]) for j, column in enumerate(self.names))
        return tuple(f"{column}.{name}" for column, block in named for name in block.drifting)

    @property
    def level(self) -> str | None:
        return None

    @property
    def memory(self) -> int:
        return max(block.memory for block in self._inner_blocks)

    @property
    def observation_shape(self) -> tuple[int, ...]:
        return (len(self.names),)

    @property
    def _inner_blocks(self) -> Sequence[Block]:
        is_stacked = isinstance(self.blocks, Stacks)
        return [group.block for group in self._groups] if is_stacked else self.blocks

    @property
    def _stacks(self) -> Stacks:
        return self.blocks if isinstance(self.blocks, Stacks) else Stacks.of(self.blocks)

    @property
    def _groups(self) -> tuple[Group, ...]:
        return self._stacks.groups

    @property
    def _is_arrayed(self) -> bool:
        return getattr(self.blocks, "is_arrayed", False)

    def _compact(self) -> Self:
        return self if has_distribution(self) else replaced(self, blocks=self._stacks)

    def _arrayed(self) -> Self:
        if type(self) is not Columns:  # A subclass may read the parameters by name.
            return self._compact()
        return replaced(self, blocks=Stacks(self._groups, is_arrayed=True))

    def _by_name(self, arrays: Parameters) -> Parameters:
        return self._spread(self._gather(arrays)) if self._is_arrayed else arrays

    def _for_columns(self, names: Sequence[str]) -> Self:
        order = table_order(self.names, names)
        blocks, own = (tuple(items[j] for j in order) for items in (self.blocks, self.names))
        return replaced(self, blocks=blocks, names=own)

    def _by_column(self, named: Mapping[str, T]) -> dict[str, dict[str, T]]:
        """Entries named "column.parameter", by column and then by parameter. Others are dropped."""
        found: dict[str, dict[str, T]] = {column: {} for column in self.names}
        for key, value in named.items():
            column = key.rpartition(".")[0]
            while "." in column and column not in found:  # Either name may hold a dot.
                column = column.rpartition(".")[0]
            if column in found:
                found[column][key[len(column) + 1 :]] = value
        return found

    def _spread(self, parts: Iterable[Parameters]) -> Parameters:
        """Each group's parameters, under a name for each column."""
        found: dict[int, Parameters] = {}
        for group, own in zip(self._groups, parts, strict=True):
            split = {k: [v] if group.is_single else _unstack(v) for k, v in own.items()}
            found |= {j: {k: v[i] for k, v in split.items()} for i, j in enumerate(group.columns)}
        return {f"{self.names[j]}.{k}": v for j in sorted(found) for k, v in found[j].items()}

    def _join(self, parts: Iterable[Parameters]) -> Parameters:
        """One dict from each group's. If arrayed, a group goes by its first column's name."""
        if not self._is_arrayed:
            return self._spread(parts)
        named = zip((self.names[group.columns[0]] for group in self._groups), parts, strict=True)
        return {f"{first}.{name}": value for first, own in named for name, value in own.items()}

    def _gather(self, parameters: Parameters) -> list[Parameters]:
        """The inverse of `_join`."""
        columns, parts = list(self._by_column(parameters).values()), []
        for group in self._groups:
            own = [columns[j] for j in group.columns]
            if not (group.is_single or self._is_arrayed):
                own = [{name: xp.stack([each[name] for each in own], -1) for name in own[0]}]
            parts.append(own[0])
        return parts

    def _row(self, parts: Iterable[Array]) -> Array:
        """Each group's values, side by side in the order of the columns."""
        groups = self._groups
        pairs = zip(groups, map(as_float, parts), strict=True)
        values = [part[..., None] if group.is_single else part for group, part in pairs]
        order = np.argsort([j for group in groups for j in group.columns])
        return xp.concatenate(values, -1)[..., order]

    def _keys(self, key: PRNGKey) -> list[PRNGKey]:
        if is_on_host():
            return [key] * len(self._groups)
        keys = jax.random.split(key, len(self.names))
        return [group.take(keys) for group in self._groups]

    def _with(self, *parts: Iterable) -> Iterable[tuple]:
        return zip(self._groups, *parts, strict=True)

    def _require_width(self, shape: tuple[int, ...], ndim: int, may_have_more: bool) -> None:
        has_axes = len(shape) >= ndim if may_have_more else len(shape) == ndim
        if not has_axes or shape[-1] != len(self.names):
            raise ValueError(
                f"Columns has {len(self.names)} blocks, so it needs that many columns, "
                f"but the data have shape {shape}"
            )

    def _values(self, y: ArrayLike, ndim: int) -> list[Array]:
        y = as_float(y)
        self._require_width(y.shape, ndim, may_have_more=is_on_host())
        return [group.take(y) for group in self._groups]

    def empty(self) -> Stats:
        return tuple(group.empty() for group in self._groups)

    def single(self, y: Float[Array, " d"], t: Time) -> Stats:
        return self.observe(y, t)

    def observe(self, y: Float[Array, " d"], t: Time) -> Stats:
        pairs = self._with(self._values(y, 1))
        return tuple(g.call("observe", own, g.time(t), axes=(0, None)) for g, own in pairs)

    def statistics(self, y: Float[ArrayLike, "n d"]) -> Stats:
        pairs = self._with(self._values(y, 2))
        return tuple(g.call("statistics", own, axes=(1,), out=1) for g, own in pairs)

    def observe_next(self, y: Float[Array, " d"], history: Array, t: Time) -> Stats:
        return tuple(
            g.call("observe_next", g.take(y), g.take(history), g.time(t), axes=(0, 1, None))
            for g in self._groups
        )

    def merge(self, left: Stats, right: Stats) -> Stats:
        return tuple(group.call("merge", *pair) for group, *pair in self._with(left, right))

    def log_marginal(self, stats: Stats) -> Float[Array, ""]:
        return as_float(sum(g.total(g.call("log_marginal", own)) for g, own in self._with(stats)))

    def tabulated(self, max_count: int) -> Callable[[Stats], Float[Array, ""]]:
        groups = self._groups
        functions = [g.apply(lambda block: block.tabulated(max_count), g.block) for g in groups]
        layout = [replaced(group, block=None) for group in groups]
        return jax.tree_util.Partial(_tabulated_total, layout, functions)

    def estimates(self, stats: Stats) -> Parameters:
        return self._join(group.call("estimates", own) for group, own in self._with(stats))

    def sample_parameters(self, key: PRNGKey, stats: Stats) -> Parameters:
        inputs = self._with(self._keys(key), stats)
        return self._join(group.call("sample_parameters", *own) for group, *own in inputs)

    def at_time(self, parameters: Parameters, t: Time) -> Parameters:
        if all(type(block).at_time is Block.at_time for block in self._inner_blocks):
            return parameters
        pairs = self._with(self._gather(parameters))
        return self._join(g.call("at_time", own, g.time(t), axes=(0, None)) for g, own in pairs)

    def smoothed(self, y: Float[ArrayLike, "n d"], partition: Bool[Array, " n"]) -> Parameters:
        return self._join(
            group.call("smoothed", own, partition, axes=(1, None), out=1)
            for group, own in self._with(self._values(y, 2))
        )

    def sample_paths(
        self,
        key: PRNGKey,
        y: Float[ArrayLike, "n d"],
        partition: Bool[Array, " n"],
        max_blocks: int | None = None,
    ) -> Parameters:
        def draw(block: Block, key: PRNGKey, y: Array) -> Parameters:
            return block.sample_paths(key, y, partition, max_blocks)

        inputs = self._with(self._keys(key), self._values(y, 2))
        return self._join(g.apply(draw, g.block, *own, axes=(0, 0, 1), out=1) for g, *own in inputs)

    def sample_observation(self, key: PRNGKey, parameters: Parameters, t: Time) -> Array:
        return self._row(
            group.call("sample_observation", *own, group.time(t), axes=(0, 0, None))
            for group, *own in self._with(self._keys(key), self._gather(parameters))
        )

    def sample_next(self, key: PRNGKey, stats: Stats, history: Array, t: Time) -> Array:
        return self._row(
            g.call("sample_next", *own, g.take(history), g.time(t), axes=(0, 0, 1, None))
            for g, *own in self._with(self._keys(key), stats)
        )

    def simulate(self, key: PRNGKey, partition: Bool[Array, " n"]) -> Float[Array, "n d"]:
        return self._row(
            group.call("simulate", own, partition, axes=(0, None), out=1)
            for group, own in self._with(self._keys(key))
        )

    def _named_columns(self, y: Float[np.ndarray, "n d"]) -> Iterable[tuple]:
        self._require_width(y.shape, 2, may_have_more=False)
        return zip(self.names, self.blocks, y.T, strict=True)

    def check_data(self, y: Float[np.ndarray, "n d"]) -> None:
        for name, block, own in self._named_columns(y):
            try:
                block.check_data(own)
            except ValueError as error:
                raise ValueError(f"column {name!r}: {error}") from None

    def _is_impossible(self, y: Float[Array, "n d"]) -> Bool[Array, ""]:
        pairs = self._with(self._values(y, 2))
        each = (group.call("_is_impossible", own, axes=(1,)).any() for group, own in pairs)
        return functools.reduce(jnp.logical_or, each)

    def notes(self, y: Float[np.ndarray, "n d"]) -> list[str]:
        columns: dict[str, list[str]] = {}
        for name, block, own in self._named_columns(y):
            for note in block.notes(own):
                columns.setdefault(note, []).append(name)
        return [f"{_listed(names)}: {note}" for note, names in columns.items()]


def _unstack(values: Array) -> Sequence[Array]:
    if isinstance(values, np.ndarray):
        return list(np.moveaxis(values, -1, 0))
    if is_traced(values):
        return jnp.unstack(values, axis=-1)
    places: Any = np.arange(values.shape[-1], dtype=np.int32)
    return [entry(values, place, -1) for place in places]  # One program serves them all.


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names) if len(names) <= 4 else f"{names[0]} and {len(names) - 1} more columns"
