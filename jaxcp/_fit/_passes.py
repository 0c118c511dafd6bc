"""The exact engine's passes, driven from the host.

A forward pass is of one series, or of a batch whose models, values and lengths are stacked along
a first axis. What is read from it comes as a list, with an entry for each series.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from chex import PRNGKey

from jaxcp._model import ProductPartition
from jaxcp._numerics import tree_index
from jaxcp._posterior._draws import PartitionDraws, collect_partitions, join_partitions
from jaxcp._posterior._partition import Ranked
from jaxcp._programs import program
from jaxcp.exact._api import filter_series
from jaxcp.exact._estimates import smooth
from jaxcp.exact._filter import Filter, count_law
from jaxcp.exact._ranking import rank
from jaxcp.exact._sample import draw_partition
from jaxcp.priors import Prior

TOLERANCE = 1e-9
_MAX_TABLE_CELLS = 30_000_000  # counts × times; several such tables are alive at once
_MAX_LOG_TERMS = 7e10  # counts × times², for the route that keeps every count in logs


class NoEvidenceError(ValueError):
    """The model gives the series no probability."""


def _over_series(function: Callable[..., Any], n: jax.Array) -> Callable[..., Any]:
    return jax.vmap(function) if n.ndim else function


def _by_series(results: Any, filtered: Filter) -> list[tuple[int, Any]]:
    """Each series' length and results, in NumPy."""
    lengths, results = jax.device_get((filtered.tiles.n, results))
    if not lengths.ndim:
        return [(int(lengths), results)]
    return [(int(n), tree_index(results, i)) for i, n in enumerate(lengths)]


@partial(program, static_argnums=3)
def forward_pass(model: ProductPartition, y: jax.Array, n: jax.Array, bound: int) -> Filter:
    return _over_series(partial(filter_series, count_bound=bound), n)(model, y, n)


@program
def _smooth(filtered: Filter) -> Any:
    return _over_series(smooth, filtered.tiles.n)(filtered)


@partial(program, static_argnums=1)
def _count_law(filtered: Filter, counts: int) -> Any:
    return _over_series(partial(count_law, counts=counts), filtered.tiles.n)(filtered)


@partial(program, static_argnums=3)
def _draw_batch(key: PRNGKey, number: int, filtered: Filter, batch: int) -> jax.Array:
    keys = jax.random.split(jax.random.fold_in(key, number), batch)
    draw = partial(jax.vmap(draw_partition, (0, None)), keys)
    return _over_series(draw, filtered.tiles.n)(filtered)


_rank = program(rank, static_argnums=1)


def _count_bounds(prior: Prior, size: int) -> Iterator[int]:
    """Ever wider bounds on the number of changes, while they stay affordable."""
    most, bound = prior.most_changes(size), 63 if size > 128 else 127
    while bound < most:
        yield bound
        bound = 4 * bound + 3 if bound < 255 else 2 * bound + 1
        if min(bound, most) * size > _MAX_TABLE_CELLS:
            return
    too_slow = prior.tracks_count and most * size**2 > _MAX_LOG_TERMS and most > 255
    yield most - 1 if too_slow else most


def require_finite_evidence(filtered: Filter) -> None:
    if not np.isfinite(filtered.log_evidence).all():
        raise NoEvidenceError(
            f"the log evidence is {filtered.log_evidence}: the model gives this series no "
            "probability, or its values are too large to square. Check the hyperparameters' scale"
        )


def widened_filter(model: ProductPartition, y: np.ndarray, n: Any) -> tuple[Filter, int]:
    """The forward pass at the first bound on the count that neglects nothing, or the widest."""
    for bound in _count_bounds(model.prior, y.shape[np.ndim(n)]):
        filtered = forward_pass(model, y, n, bound)
        if not (np.asarray(filtered.neglected_mass) > TOLERANCE).any():
            break
    require_finite_evidence(filtered)
    return filtered, bound


def count_laws(filtered: Filter, prior: Prior, expected: float) -> list[tuple[np.ndarray, float]]:
    """The law of the number of changes, of which about so many are expected, and what it omits."""
    found = filtered.final, filtered.neglected_mass
    if not prior.tracks_count:
        *narrower, widest = _count_bounds(prior, filtered.tiles.count_weights.shape[-1])
        for bound in [*(bound for bound in narrower if bound > expected), widest]:
            found = _count_law(filtered, bound + 1)
            if np.asarray(found[1]).max() <= TOLERANCE:
                break
    return [(over_counts(law, n), float(lost)) for n, (law, lost) in _by_series(found, filtered)]


def over_counts(law: np.ndarray, n: int) -> np.ndarray:
    """The same law with an entry for each of 0, ..., n - 1 changes."""
    return np.pad(law[:n], (0, max(n - len(law), 0)))


def counted_law(draws: PartitionDraws) -> np.ndarray:
    return np.bincount(draws.num_changes, minlength=draws.n) / len(draws)


def marginals(filtered: Filter) -> list[tuple[np.ndarray, dict[str, np.ndarray]]]:
    """The change probabilities and product estimates, without the padding."""
    return [
        jax.tree.map(np.array, tree_index(own, slice(n)))
        for n, own in _by_series(_smooth(filtered), filtered)
    ]


def _batch_size(n: int) -> int:
    return 250 if n <= 200_000 else 100 if n <= 1_200_000 else 25


def num_draws(n: int, wanted: int | None) -> int:
    """By default 4,000, or fewer of a long series."""
    batch = _batch_size(n)
    return wanted or max(min(40_000_000 // n, 4000) // batch * batch, batch, 100)


def draw_partitions(key: PRNGKey, filtered: Filter, count: int) -> list[PartitionDraws]:
    """Independent draws. Every series of a batch uses the same random numbers."""
    batch, pieces = _batch_size(np.asarray(filtered.tiles.n).max()), []
    for number, first in enumerate(range(0, count, batch)):
        drawn = _by_series(_draw_batch(key, number, filtered, batch), filtered)
        pieces.append([collect_partitions(cuts[: count - first, :n]) for n, cuts in drawn])
    return [join_partitions(own) for own in zip(*pieces, strict=True)]


def ranked(filtered: Filter, k: int) -> Ranked:
    """The k most probable partitions of one series."""
    # Rounding k up lets nearby values share a program.
    partitions, probabilities = jax.device_get(_rank(filtered, max(8, 1 << (k - 1).bit_length())))
    pairs = zip(partitions[:k], probabilities[:k].tolist(), strict=True)
    return [(np.flatnonzero(p), q) for i, (p, q) in enumerate(pairs) if q > 0 or i == 0 or p.any()]
