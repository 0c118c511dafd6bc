"""Blocks whose parameters are integrated out by a sum over fixed nodes."""

import abc
from typing import Any, NamedTuple

import jax
import numpy as np
from chex import PRNGKey
from jaxtyping import Array, Float

from jaxcp._arrays import draw_uniform, is_on_host, xp
from jaxcp._fields import replaced
from jaxcp.blocks._base import Block, Parameters, Time
from jaxcp.blocks._wrapper import Wrapper, innermost


class Nodes(NamedTuple):
    """A discrete prior: each parameter's value at every node, and the nodes' normalised masses."""

    values: dict[str, Float[Array, "*batch nodes"]]
    log_masses: Float[Array, "*batch nodes"]


class NodeBlock(Block):
    """A block whose statistics are the log likelihoods at its nodes, on a trailing axis.

    They add, so any likelihood has a monoid. A subclass gives `_nodes`, `_log_likelihoods` and
    `sample_observation`.
    """

    @property
    @abc.abstractmethod
    def _nodes(self) -> Nodes:
        """The nodes, and the prior on them."""

    @abc.abstractmethod
    def _log_likelihoods(self, y: Float[Array, "..."], t: Time) -> Float[Array, "... nodes"]:
        """The log density at every node of the value y, never NaN, observed at index t."""

    def _node_log_likelihoods(self, stats: Array) -> Float[Array, "... nodes"]:
        """Read the log likelihoods from the statistics, to which a wrapper may have added."""
        return stats

    def _adapted(self, y: Float[np.ndarray, "n ..."], work: float) -> "NodeBlock":
        """The block with nodes to suit a series, given how often an engine will read each node."""
        return self

    def empty(self) -> Float[Array, "... nodes"]:
        return xp.zeros_like(self._nodes.log_masses)

    def single(self, y: Float[Array, "..."], t: Time) -> Float[Array, "... nodes"]:
        return self._log_likelihoods(y, t)

    def log_marginal(self, stats: Array) -> Float[Array, "..."]:
        return node_posterior(stats + self._nodes.log_masses)[1]

    def estimates(self, stats: Array) -> Parameters:
        values, log_masses = self._nodes
        weights, _ = node_posterior(stats + log_masses)
        return {name: (weights * value).sum(-1) for name, value in values.items()}

    def sample_parameters(self, key: PRNGKey, stats: Array) -> Parameters:
        values, log_masses = self._nodes
        below = xp.cumsum(node_posterior(stats + log_masses)[0], axis=-1)
        total = below[..., -1:]
        node = (below[..., :-1] < (1 - draw_uniform(key, total)) * total).sum(-1, keepdims=True)
        return {
            name: xp.take_along_axis(xp.broadcast_to(value, below.shape), node, -1)[..., 0]
            for name, value in values.items()
        }


def node_posterior(log_joint: Float[Array, "... nodes"]) -> tuple[Array, Float[Array, "..."]]:
    """Normalised weights, and the log of their total. Impossible data give zeros and -inf."""
    peak = log_joint.max(-1, keepdims=True)
    is_possible = peak != -xp.inf
    peak = xp.where(is_possible, peak, 0)
    peak = peak if is_on_host() else jax.lax.stop_gradient(peak)
    weights = xp.exp(log_joint - peak)
    total = xp.where(is_possible, weights.sum(-1, keepdims=True), 1)
    return weights / total, xp.where(is_possible, xp.log(total) + peak, -xp.inf)[..., 0]


def window_sums(rows: Float[Array | np.ndarray, "n k"], width: int) -> Any:
    """The sum of each row and the `width - 1` before it. Nothing is subtracted, so -inf is safe."""

    def delayed(sums: Any, lag: int) -> Array:
        return xp.pad(sums, [(lag, 0), (0, 0)])[: len(rows)]

    if width == 1:
        return rows
    half = window_sums(rows, width // 2)
    even = half + delayed(half, width // 2)
    return even + delayed(rows, width - 1) if width % 2 else even


def has_nodes(block: Any) -> bool:
    """Whether the marginal is a sum over nodes: a `NodeBlock`, or a wrapper that keeps it so."""
    core = innermost(block)
    if not isinstance(core, NodeBlock) or type(core).log_marginal is not NodeBlock.log_marginal:
        return False
    return jax.eval_shape(lambda: block._nodes) is not None


def with_adapted_nodes(block: Block, y: Float[np.ndarray, "n ..."], work: float) -> Block:
    """`NodeBlock._adapted`, through any wrappers. Other blocks come back as they are."""
    if not isinstance(innermost(block), NodeBlock):
        return block
    if isinstance(block, Wrapper):
        inner = with_adapted_nodes(block.block, block._seen(y), work)
        return replaced(block, block=inner)
    return block._adapted(y, work)  # type: ignore[attr-defined]
