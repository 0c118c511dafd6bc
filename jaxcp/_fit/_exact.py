"""`fit` by the exact engine."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from chex import PRNGKey

from jaxcp._fit._paths import draw_paths
from jaxcp._fit._settings import Settings, in_float64, padded, warn
from jaxcp._model import ProductPartition
from jaxcp._posterior import Posterior
from jaxcp._posterior._draws import PartitionDraws
from jaxcp._posterior._partition import Ranked
from jaxcp._posterior._series import Series
from jaxcp.exact import least_squares_partition
from jaxcp.exact._api import filter_series
from jaxcp.exact._estimates import smooth
from jaxcp.exact._filter import Filter, count_law
from jaxcp.exact._ranking import rank
from jaxcp.exact._sample import draw_partition

_TOLERANCE = 1e-9
_MAX_TABLE_CELLS = 30_000_000  # counts × times; several such tables are alive at once
_MAX_LOG_TERMS = 7e10  # counts × times², for the route that keeps every count in logs

_smooth = jax.jit(smooth)
_count_law = jax.jit(count_law, static_argnums=1)
_rank = jax.jit(rank, static_argnums=1)

T = TypeVar("T")


def count_bounds(model: ProductPartition, size: int) -> Iterator[int]:
    """Ever wider bounds on the number of changes, while they stay affordable."""
    most, bound = model.prior.most_changes(size), 63 if size > 128 else 127
    while bound < most:
        yield bound
        bound = 4 * bound + 3 if bound < 255 else 2 * bound + 1
        if min(bound, most) * size > _MAX_TABLE_CELLS:
            return
    too_slow = model.prior.tracks_count and most * size**2 > _MAX_LOG_TERMS and most > 255
    yield most - 1 if too_slow else most


def require_finite_evidence(filtered: Filter) -> None:
    if not np.isfinite(filtered.log_evidence):
        raise ValueError(
            f"the log evidence is {filtered.log_evidence}: the model gives this series no "
            "probability, or its values are too large to square. Check the hyperparameters' scale"
        )


def widened_filter(model: ProductPartition, y: np.ndarray, n: int) -> tuple[Filter, int]:
    """The forward pass at the first bound on the count that neglects nothing, or the widest."""
    for bound in count_bounds(model, len(y)):
        filtered = filter_series(model, y, n, bound)
        if not filtered.neglected_mass > _TOLERANCE:
            break
    require_finite_evidence(filtered)
    return filtered, bound


def _widened_count_law(
    filtered: Filter, bounds: Iterator[int], expected: float
) -> tuple[np.ndarray, float]:
    *narrower, widest = bounds
    for bound in [*(bound for bound in narrower if bound > expected), widest]:
        law, neglected = _count_law(filtered, bound + 1)
        if neglected <= _TOLERANCE:
            break
    return np.asarray(law), float(neglected)


def smoothed(filtered: Filter) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The change probabilities and product estimates, without the padding."""
    return jax.tree.map(lambda path: np.array(path)[: int(filtered.tiles.n)], _smooth(filtered))


@jax.jit(static_argnums=3)
def _draw_batch(key: PRNGKey, number: int, filtered: Filter, batch: int) -> jax.Array:
    keys = jax.random.split(jax.random.fold_in(key, number), batch)
    return jax.vmap(draw_partition, (0, None))(keys, filtered)


def draw_partitions(key: PRNGKey, filtered: Filter, count: int | None) -> PartitionDraws:
    """Independent draws: by default 4,000, or fewer of a long series."""
    n = int(filtered.tiles.n)
    batch = 250 if n <= 200_000 else 100 if n <= 1_200_000 else 25
    count = count or max(min(40_000_000 // n, 4000) // batch * batch, batch, 100)
    return PartitionDraws.from_batches(
        np.asarray(_draw_batch(key, number, filtered, batch))[: count - first, :n]
        for number, first in enumerate(range(0, count, batch))
    )


def counted_law(draws: PartitionDraws) -> np.ndarray:
    return np.bincount(draws.num_changes) / len(draws)


def ranked(filtered: Filter, k: int) -> Ranked:
    # Rounding k up lets nearby values share a program.
    partitions, probabilities = jax.device_get(_rank(filtered, max(8, 1 << (k - 1).bit_length())))
    pairs = zip(partitions[:k], probabilities[:k].tolist(), strict=True)
    return [(np.flatnonzero(p), q) for i, (p, q) in enumerate(pairs) if q > 0 or i == 0 or p.any()]


def _top_partitions(model: ProductPartition, y: np.ndarray, n: int, bound: int, k: int) -> Ranked:
    return ranked(filter_series(model, y, n, bound), k)


def _least_squares(model: ProductPartition, y: np.ndarray, n: int, bound: int) -> np.ndarray:
    return np.flatnonzero(least_squares_partition(model, y, length=n, count_bound=bound).partition)


def _in_x64(function: Callable[..., T], *arguments: Any) -> T:
    with jax.enable_x64(True):
        return function(*arguments)


def deferred(function: Callable[..., T], *arguments: Any) -> Callable[..., T]:
    """Bind arguments to work that the posterior does later, after `fit` has left float64."""
    return partial(_in_x64, function, *arguments)


def in_background(function: Callable[..., T], *arguments: Any) -> Future[T]:
    """Compile and run on a second core."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(deferred(function, *arguments))
    pool.shutdown(wait=False)
    return future


def assemble(
    series: Series,
    model: ProductPartition,
    notes: list[str],
    num_changes_prob: np.ndarray,
    **results: Any,
) -> Posterior:
    """A posterior from an engine's results, with what the series and the block add."""
    law = num_changes_prob[: len(series)]
    return Posterior(
        y=series.values,
        index=series.index,
        name=series.name,
        model=model,
        num_changes_prob=np.pad(law, (0, len(series) - len(law))),
        notes=(*series.notes, *model.block.notes(series.values), *notes),
        _drifting=model.block.drifting,
        _level=model.block.level,
        **results,
    )


def fit_exact(series: Series, model: ProductPartition, settings: Settings) -> Posterior:
    n, arrays = len(series), in_float64(model)
    y = padded(series.values, arrays)
    filtered, bound = widened_filter(arrays, y, n)
    draws_key, paths_key = jax.random.split(settings.key)
    smoothing = in_background(smoothed, filtered)
    draws = draw_partitions(draws_key, filtered, settings.num_samples)
    if model.prior.tracks_count:
        law, neglected = np.asarray(filtered.final), float(filtered.neglected_mass)
    else:
        bounds = count_bounds(model, len(y))
        law, neglected = _widened_count_law(filtered, bounds, draws.num_changes.mean())
    change_prob, estimates = smoothing.result()

    notes = []
    if hasattr(model.block, "smoothed"):
        from jaxcp._fit._inferred_draws import smoothed_average

        estimates = smoothed_average([arrays.block], np.zeros(len(draws), int), y, draws)
        notes.append(f"The estimates are averages over {len(draws)} independent partitions.")
    if neglected > _TOLERANCE and model.prior.tracks_count:
        notes.append(
            warn(
                f"Results are conditional on at most {bound} changes, the most that fit in "
                f"memory. Up to {neglected:.2g} of the posterior lies beyond. A Yao prior "
                "needs no such bound."
            )
        )
    elif neglected > _TOLERANCE:
        law, neglected = counted_law(draws), 0.0
        notes.append(
            f"The changes are too many to count exactly, so the law of their number comes "
            f"from {len(draws)} independent draws."
        )
    return assemble(
        series,
        model,
        notes,
        method="exact",
        log_evidence=float(filtered.log_evidence),
        change_prob=change_prob,
        num_changes_prob=law,
        estimates=estimates,
        draws=draws,
        diagnostics={"num_changes": {"neglected_mass": neglected}},
        _rank=deferred(_top_partitions, arrays, y, n, bound),
        _least_squares=deferred(_least_squares, arrays, y, n, bound),
        _draw_paths=deferred(draw_paths, paths_key, arrays.block, y, draws),
    )
