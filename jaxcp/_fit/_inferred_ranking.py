"""The most probable partitions of a mixture of exact posteriors.

Each node ranks its own. A partition that a node does not list is no more probable there than the
last that it does list, which bounds what every partition can have in the mixture. Those that may
be among the best are then weighed at every node.
"""

import collections

import jax
import numpy as np

from jaxcp._fit import _passes
from jaxcp._fit._settings import warn
from jaxcp._model import ProductPartition
from jaxcp._posterior._partition import Ranked

_BATCH = 32


@jax.jit
def _log_joints(model: ProductPartition, y: jax.Array, partitions: jax.Array) -> jax.Array:
    return jax.vmap(model.log_joint, (0, None))(partitions, y)


def _probabilities(
    model: ProductPartition, log_evidence: float, y: np.ndarray, candidates: list[tuple]
) -> np.ndarray:
    partitions = np.zeros((-(-len(candidates) // _BATCH) * _BATCH, len(y)), bool)
    for row, points in zip(partitions, candidates, strict=False):
        row[list(points)] = True
    joints = [_log_joints(model, y, batch) for batch in partitions.reshape(-1, _BATCH, len(y))]
    return np.exp(np.concatenate(joints)[: len(candidates)] - log_evidence)


def _search(
    models: list[ProductPartition], weights: np.ndarray, y: np.ndarray, n: int, k: int, depth: int
) -> tuple[Ranked, float]:
    """The best k of the partitions that the nodes list, and a bound on all that they do not."""
    least: dict[tuple, float] = collections.defaultdict(float)
    slack: dict[tuple, float] = collections.defaultdict(float)
    unlisted, evidences = 0.0, []
    for model, weight in zip(models, weights, strict=True):
        filtered, _ = _passes.widened_filter(model, y, n)
        listed = _passes.ranked(filtered, depth)
        floor = listed[-1][1] if len(listed) == depth else 0.0
        unlisted += weight * floor
        evidences.append(float(filtered.log_evidence))
        for points, probability in listed:
            least[tuple(points)] += weight * probability
            slack[tuple(points)] += weight * floor
    bar = sorted(least.values())[-min(k, len(least))]
    candidates = [p for p in least if least[p] + max(unlisted - slack[p], 0) >= bar]
    table = [
        _probabilities(*node, y[:n], candidates) for node in zip(models, evidences, strict=True)
    ]
    totals = weights @ np.array(table)
    best = np.argsort(-totals, kind="stable")[:k]
    return [(np.array(candidates[i], int), float(totals[i])) for i in best], unlisted


def top_partitions(
    models: list[ProductPartition], weights: np.ndarray, y: np.ndarray, n: int, k: int
) -> Ranked:
    """The k most probable partitions, with a warning if that order cannot be proved."""
    depth = max(32, 1 << (4 * k - 1).bit_length())
    for width in (depth, 8 * depth):
        best, unlisted = _search(models, weights, y, n, k, width)
        if unlisted <= best[-1][1]:
            return best
    warn(
        "The posterior is too diffuse to prove that these are its most probable partitions. Their "
        f"probabilities are right, but one that was not found could have up to {unlisted:.2g}."
    )
    return best
