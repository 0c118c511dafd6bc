"""`fit` on a long series."""

import jax
import numpy as np

from jaxcp._fit._exact import (
    assemble,
    counted_law,
    deferred,
    draw_partitions,
    in_background,
    ranked,
    require_finite_evidence,
    smoothed,
)
from jaxcp._fit._paths import draw_paths
from jaxcp._fit._settings import Settings, in_float64, padded, warn
from jaxcp._model import ProductPartition
from jaxcp._posterior import Posterior
from jaxcp._posterior._partition import Ranked
from jaxcp._posterior._series import Series
from jaxcp.exact._pruned import WIDTH, pruned_filter

_WORRYING_MASS = 0.01


def _slots(n: int, min_length: int) -> int:
    """Chunks of starts to keep: fewer for a longer series, so that the worst case stays bounded."""
    return (256 if n <= 100_000 else 128 if n <= 400_000 else 64) + min_length // WIDTH


def _top_partitions(model: ProductPartition, y: np.ndarray, n: int, slots: int, k: int) -> Ranked:
    return ranked(pruned_filter(model, y, n, slots)[0], k)


def fit_pruned(series: Series, model: ProductPartition, settings: Settings) -> Posterior:
    n, arrays = len(series), in_float64(model)
    y, slots = padded(series.values, arrays), _slots(n, model.prior.min_length)
    filtered, dropped = pruned_filter(arrays, y, n, slots)
    require_finite_evidence(filtered)
    smoothing = in_background(smoothed, filtered)
    draws_key, paths_key = jax.random.split(settings.key)
    draws = draw_partitions(draws_key, filtered, settings.num_samples)
    change_prob, estimates = smoothing.result()

    discarded = float(dropped.sum())
    note = (
        f"The recursion kept at most {slots * WIDTH} candidate starts for each block, and "
        f"discarded a total probability of {discarded:.2g}. The law of the number of changes "
        f"comes from {len(draws)} independent draws."
    )
    if discarded > _WORRYING_MASS:
        note = warn(f"{note} A faint change between two very long blocks may be missed or moved.")
    return assemble(
        series,
        model,
        [note],
        method="pruned",
        log_evidence=float(filtered.log_evidence),
        change_prob=change_prob,
        num_changes_prob=counted_law(draws),
        estimates=estimates,
        draws=draws,
        diagnostics={"pruning": {"discarded_mass": discarded, "candidates": slots * WIDTH}},
        _rank=deferred(_top_partitions, arrays, y, n, slots),
        _draw_paths=deferred(draw_paths, paths_key, arrays.block, y, draws),
    )
