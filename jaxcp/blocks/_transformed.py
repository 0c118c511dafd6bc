"""Any block on a transformed scale."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from chex import PRNGKey
from jaxtyping import Array, Bool, Float, Int

from jaxcp._arrays import host_capable, xp
from jaxcp._fields import replaced
from jaxcp._numerics import as_float
from jaxcp.blocks._amending import Amending, column_order, level_columns, level_names
from jaxcp.blocks._base import Block, Parameters, Stats, Time, Violations
from jaxcp.blocks._columns import Columns
from jaxcp.blocks._nodes import NodeBlock
from jaxcp.blocks._scales import SCALES, Scale, as_knots, broken_line, require_domain, require_scale
from jaxcp.blocks._wrapper import innermost


class _Stats(NamedTuple):
    inner: Stats
    log_jacobian: Float[Array, ""]


def _with_jacobian(log_marginal: Callable[[Stats], Array], stats: _Stats) -> Array:
    return log_marginal(stats.inner) + stats.log_jacobian


@host_capable
class Transformed(Amending):
    """`block` describes g(y), for an increasing map g such as the logarithm.

    The marginal likelihood is the inner block's of g(y), times ∏ g'(y). So the evidence is a
    density of y itself, and can be compared with that of a model on any other scale.

    The level, such as "mean", is reported on the data's scale, and so are its bands, simulations
    and forecasts. It is g⁻¹ of the inner level: for normal noise, the median of y. Its estimate
    maps each possible block's posterior mean back, and averages those over the partitions. A level
    that moves within a block is averaged first and mapped back afterwards, and that of a
    `Likelihood` is mapped back before any averaging. Other parameters stay on the transformed
    scale, under names such as "variance_of_log" or "slope_of_score".

    Args:
        block: The model of g(y), for one column or for a table.
        transform: "log", which is the default, "log1p" or "logit".
        knots: In place of `transform`, a pair (values, scores) of increasing numbers. g joins them
            by straight lines, and carries the outer two on. For a table, each of the pair may have
            a row for every column, and the rows may differ in length.

    Raises:
        ValueError: If the transform is unknown, or the knots do not increase.
        TypeError: For a `Columns` whose blocks skip values. Transform each of those instead.

    >>> from jaxcp import blocks
    >>> block = Transformed(blocks.Normal(0, 0.1, 2, 1))
    >>> prior = block.at_time(block.estimates(block.empty()), 0)
    >>> float(prior["mean"]), float(prior["variance_of_log"])
    (1.0, 1.0)
    """

    transform: str | None = eqx.field(static=True, default="log")
    knots: tuple[Array, Array] | None = None

    def __init__(self, block: Block, transform: str | None = "log", knots: Any = None) -> None:
        if knots is None:
            require_scale("Transformed", transform)
        elif transform not in ("log", None):
            raise ValueError("Transformed takes a transform or knots, not both")
        self.block, self.transform = block, transform if knots is None else None
        self.knots = None if knots is None else as_knots(knots)

    def __check_init__(self) -> None:
        core = innermost(self.block)
        if isinstance(core, Columns) and any(map(_may_skip_values, core.blocks)):
            raise TypeError(
                "Transformed cannot tell which values these columns' blocks use. "
                "Put a Transformed inside Columns, around each of them"
            )
        if self.knots is not None and self.knots[0].ndim > 1:
            rows, columns = len(self.knots[0]), self.observation_shape
            if (rows,) != columns:
                raise ValueError(
                    f"Transformed: the knots have {rows} rows, but they need one for each column, "
                    f"and the block has {columns[0] if columns else 'just one'}"
                )

    def _for_columns(self, names: Sequence[str]) -> Self:
        block, order = super()._for_columns(names), column_order(self.block, names)
        if self.knots is None or self.knots[0].ndim == 1:
            return block
        return replaced(block, knots=tuple(part[order] for part in self.knots))

    def _scale(self, column: int | np.ndarray | None = None) -> Scale:
        """The map of whole observations, or of some of their columns."""
        if self.knots is None:
            return SCALES[str(self.transform)]
        is_whole = column is None or self.knots[0].ndim == 1
        return broken_line(*(as_float(part if is_whole else part[column]) for part in self.knots))

    def _to_inner(self, y: Float[Array, "m ..."], t: Int[Array, "m ..."]) -> Float[Array, "m ..."]:
        # A stand-in value keeps NaN out of the gradient.
        return xp.where(xp.isnan(y), xp.nan, self._scale().forward(xp.where(xp.isnan(y), 0.5, y)))

    def _from_inner(self, value: Array, t: Time) -> Array:
        return self._scale().inverse(as_float(value))

    def _inner_stats(self, stats: _Stats) -> Stats:
        return stats.inner

    def _amended(self, stats: Stats, y: Float[Array, "..."], t: Time) -> _Stats:
        # A value that the inner block skips has no density, and so no Jacobian.
        is_used = functools.reduce(
            xp.logical_or, jax.tree.leaves(jax.tree.map(_differs, stats, self.block.empty()))
        )
        log_slope = self._scale().log_slope(xp.where(xp.isnan(y), 0.5, y))
        log_slope = xp.where(xp.isnan(y), 0, log_slope)
        total = log_slope.sum(-1) if self.multivariate else log_slope
        # A value outside the map's domain must spoil the result, and not pass for a missing one.
        return _Stats(stats, xp.where(xp.isfinite(total), is_used * total, xp.nan))

    def empty(self) -> _Stats:
        return _Stats(self.block.empty(), as_float(0))

    def merge(self, left: _Stats, right: _Stats) -> _Stats:
        inner = self.block.merge(left.inner, right.inner)
        return _Stats(inner, left.log_jacobian + right.log_jacobian)

    def log_marginal(self, stats: _Stats) -> Float[Array, ""]:
        return _with_jacobian(self.block.log_marginal, stats)

    def tabulated(self, max_count: int) -> Callable[[Stats], Float[Array, ""]]:
        return jax.tree_util.Partial(_with_jacobian, self.block.tabulated(max_count))

    @property
    def _grown_log_marginals(self) -> Callable[..., Array] | None:
        if (grow := getattr(self.block, "_grown_log_marginals", None)) is None:
            return None

        def with_jacobians(before: _Stats, singles: _Stats, is_inside: Array) -> Array:
            added = xp.cumsum(xp.where(is_inside, singles.log_jacobian[:, None], 0), 0)
            return grow(before.inner, singles.inner, is_inside) + before.log_jacobian + added

        return with_jacobians

    @property
    def _nodes(self) -> Any:
        nodes = getattr(self.block, "_nodes", None)
        return nodes and nodes._replace(values=self._mapped(nodes.values))

    def _node_log_likelihoods(self, stats: _Stats) -> Array:
        inner: Any = self.block
        return inner._node_log_likelihoods(stats.inner) + stats.log_jacobian[..., None]

    def _mapped(
        self, parameters: Parameters, *, drifting: bool = False, back: bool = True
    ) -> Parameters:
        """Move the steady levels, or else the drifting ones, from one scale to the other."""
        mapped, moving = dict(parameters), self.block.drifting
        for name, column in level_columns(self.block).items():
            if name in mapped and (name in moving) == drifting:
                scale = self._scale(column)
                mapped[name] = (scale.inverse if back else scale.forward)(as_float(mapped[name]))
        return mapped

    def _labelled(self, paths: dict[str, Any]) -> dict[str, Any]:
        """Say in their names which parameters remain on the transformed scale."""
        levels, suffix = set(level_names(self.block)), f"_of_{self.transform or 'score'}"
        return {
            name if name in levels or "correlation" in name else name + suffix: path
            for name, path in paths.items()
        }

    @property
    def _reads_names(self) -> bool:
        return type(self) is not Transformed

    def _by_name(self, arrays: Parameters) -> Parameters:
        return self._labelled(self.block._by_name(arrays)) if self._is_arrayed else arrays

    @property
    def drifting(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(self._labelled(dict.fromkeys(self.block.drifting)))

    def estimates(self, stats: _Stats) -> Parameters:
        if self._nodes is not None:  # as the recursion over nodes does
            as_nodes: Any = self
            return NodeBlock.estimates(as_nodes, self._node_log_likelihoods(stats))
        return self._mapped(self.block.estimates(stats.inner))

    def sample_parameters(self, key: PRNGKey, stats: _Stats) -> Parameters:
        return self._mapped(self.block.sample_parameters(key, stats.inner))

    def _reported(self, paths: Parameters, t: Time) -> Parameters:
        mapped = self._mapped(paths, drifting=True)
        return mapped if self._is_arrayed else self._labelled(mapped)

    @property
    def _has_inner_paths(self) -> bool:
        return True

    def _reported_paths(self, paths: Parameters, n: int) -> Parameters:
        return self._reported(self._mapped(paths), xp.arange(n))

    def sample_observation(self, key: PRNGKey, parameters: Parameters, t: Time) -> Array:
        return super().sample_observation(key, self._mapped(parameters, back=False), t)

    def _violations(self, y: Float[Array, "n ..."]) -> Violations:
        return {self._scale().domain: ~xp.isfinite(self._scale().forward(y))}

    def check_data(self, y: Float[np.ndarray, "n ..."]) -> None:
        if self.knots is None:
            require_domain("Transformed", str(self.transform), y)
        elif self.knots[0].ndim > 1 and y.shape[1:] != self.observation_shape:
            self.block.check_data(y)  # It names the mismatch.
        super().check_data(y)


def _differs(observed: Array, empty: Array) -> Bool[Array, "..."]:
    return xp.any(observed != empty, axis=tuple(range(-np.ndim(empty), 0)))


def _may_skip_values(block: Block) -> bool:
    return type(block).statistics is not Block.statistics
