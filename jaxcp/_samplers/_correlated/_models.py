"""The two forms of `models.correlated`, which lay out its parts for their samplers."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jaxtyping import Array, Bool, Float

from jaxcp._fields import is_traced, require_fixed
from jaxcp._multipartition import Multipartition
from jaxcp._numerics import as_float, tree_index
from jaxcp._samplers._correlated._events import SHARED, future_changes
from jaxcp._samplers._correlated._parameters import CoupledSampler
from jaxcp._samplers._correlated._table import TableSampler
from jaxcp.blocks import Block, Columns
from jaxcp.blocks._base import check_series
from jaxcp.blocks._stacks import like_columns
from jaxcp.mcmc import SampledModel, Sampler
from jaxcp.mcmc._defaults import default_moves
from jaxcp.mcmc._target import PriorTables
from jaxcp.online._forecast import future_values
from jaxcp.priors import Hazard
from jaxcp.priors._coupling import Coupling


def _check_parts(names: Sequence[str], kind: str, coupling: Coupling) -> None:
    if not isinstance(coupling, Coupling):
        raise TypeError(f"correlated: coupling must be a priors.Coupling, got {coupling!r}")
    if len(names) < 2:
        raise ValueError(f"correlated needs at least two {kind}s, got {len(names)}")
    for name in {"all", SHARED} & set(names):
        raise ValueError(f"correlated: {name!r} names a result, so rename that {kind}")


class CorrelatedSeries(SampledModel):
    """`correlated` for a table. Like blocks are stacked, so that one program serves them all."""

    _stacked_blocks: tuple[Block, ...]
    coupling: Coupling
    names: tuple[str, ...] = eqx.field(static=True)
    _members: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    _iterations: ClassVar[tuple[int, int]] = (500, 2000)
    _is_stack: ClassVar[bool] = True

    def __init__(self, columns: Columns, coupling: Coupling) -> None:
        _check_parts(columns.names, "column", coupling)
        require_fixed((columns, coupling))
        blocks = list(columns.blocks)
        for name, block in zip(columns.names, blocks, strict=True):
            if block.multivariate:
                raise TypeError(f"correlated: the block for {name} needs a table")
        stack = lambda *leaves: (jnp if is_traced(leaves) else np).stack(leaves)  # noqa: E731
        self._members = tuple(map(tuple, like_columns(blocks)))
        self._stacked_blocks = tuple(
            jax.tree.map(stack, *(blocks[j] for j in own)) for own in self._members
        )
        self.coupling, self.names = coupling, columns.names

    @property
    def columns(self) -> Columns:
        """Each series' block."""
        found = {
            column: tree_index(stack, place)
            for stack, own in zip(self._stacked_blocks, self._members, strict=True)
            for place, column in enumerate(own)
        }
        return Columns({name: found[column] for column, name in enumerate(self.names)})

    def _as_call(self) -> tuple[str, dict[str, Any], str]:
        return "models.correlated", {"parts": self.columns, "coupling": self.coupling}, ""

    def _for_columns(self, names: Sequence[str]) -> Self:
        return type(self)(self.columns._for_columns(names), self.coupling)

    def _split(self, rows: Array) -> list[Array]:
        """Each stack's part of an array that has a row for every series."""
        return [rows[np.array(own)] for own in self._members]

    def _as_table(self, function: Callable, *rows: Array) -> Float[Array, "n d"]:
        """Make each column by calling the function on its block and its row of each array."""
        stacks = jax.tree.map(jnp.asarray, self._stacked_blocks)
        parts = list(map(jax.vmap(function), stacks, *map(self._split, rows)))
        return jnp.concatenate(parts)[np.argsort(np.concatenate(self._members))].T

    def _check_shape(self, y: Any) -> None:
        if y.shape[1:] != (len(self.names),):
            raise ValueError(
                f"this correlated model needs a table with {len(self.names)} columns, "
                f"but the data have shape {y.shape}"
            )

    def check_data(self, y: Float[np.ndarray, "n d"]) -> None:
        self._check_shape(y)
        check_series(self.columns, y)

    def notes(self, y: Float[np.ndarray, "n d"]) -> list[str]:
        return self.columns.notes(y)

    def sampler(self, y: Float[Array, "n d"]) -> Sampler:
        self._check_shape(y)
        names = tuple(tuple(self.names[j] for j in own) for own in self._members)
        return TableSampler.of(
            self.coupling, self._stacked_blocks, self._split(as_float(y).T), names
        )

    def simulate(self, key: PRNGKey, n: int) -> Float[Array, "n d"]:
        """Draw the partitions, their parameters, and a table of n rows."""
        partition_key, data_key = jax.random.split(key)
        keys = jax.random.split(data_key, len(self.names))
        cuts = self.coupling.sample(partition_key, n, len(self.names))
        simulate = lambda block, key, partition: block.simulate(key, partition)  # noqa: E731
        return self._as_table(simulate, keys, cuts)

    def sample_future(
        self, key: PRNGKey, y: Float[Array, "n d"], draw: Any, horizon: int
    ) -> tuple[Float[Array, "horizon d"], Bool[Array, " horizon"]]:
        """Continue one posterior draw: the next rows, and whether any series changes at each."""
        partitions, (change_key, value_key) = draw[0], jax.random.split(key)
        cuts = jnp.stack([partitions[name] for name in self.names])
        opens = future_changes(change_key, self.coupling, partitions[SHARED], cuts, horizon)

        def carry_on(block: Block, key: PRNGKey, y: Array, cuts: Array, opens: Array) -> Array:
            stats = tree_index(block.block_statistics(y, cuts), -1)
            history = jnp.append(y[::-1], jnp.full(block.memory, jnp.nan))[: block.memory]
            return future_values(key, block, stats, history, jnp.int32(len(y)), opens)

        rows = jax.random.split(value_key, len(cuts)), as_float(y).T, cuts, opens
        return self._as_table(carry_on, *rows), opens.any(0)


class CorrelatedParameters(SampledModel):
    """`correlated` for a multipartition model."""

    model: Multipartition
    coupling: Coupling

    def __check_init__(self) -> None:
        _check_parts(self.model.names, "parameter", self.coupling)
        require_fixed(self)
        for name, prior in self.model.priors.items():
            if prior.min_length > 1 or prior.count_limit is not None:
                raise ValueError(
                    f"correlated replaces the prior for {name!r}, and cannot keep its limits on "
                    "the length of blocks or the number of changes"
                )

    def _as_call(self) -> tuple[str, dict[str, Any], str]:
        return "models.correlated", {"parts": self.model, "coupling": self.coupling}, ""

    def check_data(self, y: Float[np.ndarray, "n ..."]) -> None:
        self.model.check_data(y)

    def notes(self, y: Float[np.ndarray, "n ..."]) -> list[str]:
        return self.model.notes(y)

    def sampler(self, y: Float[Array, "n ..."]) -> Sampler:
        n = len(y)
        tables = dict.fromkeys(self.model.names, PriorTables.of(Hazard(0.5), n))
        return CoupledSampler(self.model.tabulated(n), y, tables, default_moves(n), self.coupling)

    def simulate(self, key: PRNGKey, n: int) -> Float[Array, "n ..."]:
        """Draw the partitions, their parameters, and a series of length n."""
        (partition_key, data_key), names = jax.random.split(key), self.model.names
        cuts = self.coupling.sample(partition_key, n, len(names))
        return self.model._simulate_given(data_key, dict(zip(names, cuts, strict=True)))

    def sample_future(
        self, key: PRNGKey, y: Float[Array, "n ..."], draw: Any, horizon: int
    ) -> tuple[Float[Array, "horizon ..."], Bool[Array, " horizon"]]:
        """Continue one posterior draw: the next values, and whether anything changes at each."""
        (partitions, paths, _), names = draw, self.model.names
        change_key, value_key = jax.random.split(key)
        cuts = jnp.stack([partitions[name] for name in names])
        opens = future_changes(change_key, self.coupling, partitions[SHARED], cuts, horizon)
        named = dict(zip(names, opens, strict=True))
        return self.model._future_given(value_key, y, paths, named), opens.any(0)
