"""`fit` on a long series."""

from functools import partial

import jax
import numpy as np
from chex import PRNGKey

from jaxcp._fit import _passes
from jaxcp._fit._exact import Case, assemble
from jaxcp._fit._paths import SMOOTHED_NOTE, draw_paths, smoothed_average
from jaxcp._fit._settings import Settings, warn
from jaxcp._model import ProductPartition
from jaxcp._posterior import Posterior
from jaxcp._posterior._draws import PartitionDraws, PathDraws
from jaxcp._posterior._later import Later
from jaxcp._posterior._partition import Ranked
from jaxcp._posterior._series import Series
from jaxcp._programs import deferred, program
from jaxcp.blocks import Block
from jaxcp.exact._filter import Filter
from jaxcp.exact._pruned import WIDTH, pruned_filter

_WORRYING_MASS = 0.01

_forward_pass = program(pruned_filter, static_argnums=3)


def _slots(n: int, min_length: int) -> int:
    """Chunks of starts to keep: fewer for a longer series, so that the worst case stays bounded."""
    return (256 if n <= 100_000 else 128 if n <= 400_000 else 64) + min_length // WIDTH


def _top_partitions(model: ProductPartition, y: np.ndarray, n: int, slots: int, k: int) -> Ranked:
    return _passes.ranked(_forward_pass(model, y, n, slots)[0], k)


def _draws(key: PRNGKey, filtered: Filter, count: int) -> PartitionDraws:
    return _passes.draw_partitions(key, filtered, count)[0]


def _law(draws: Later[PartitionDraws]) -> np.ndarray:
    return _passes.counted_law(draws())


def _paths(key: PRNGKey, block: Block, y: np.ndarray, draws: Later) -> dict[str, PathDraws]:
    return draw_paths(key, block, y, draws())


def fit_pruned(series: Series, model: ProductPartition, settings: Settings) -> Posterior:
    """The draws cost half as much again as the change probabilities, so they wait until read."""
    arrays, y, n = Case(series, model).inputs()
    slots, count = _slots(n, model.prior.min_length), _passes.num_draws(n, settings.num_samples)
    filtered, dropped = _forward_pass(arrays, y, n, slots)
    _passes.require_finite_evidence(filtered)
    draws_key, paths_key = jax.random.split(settings.key)
    # As JAX arrays, the tables would be rounded to float32 if the posterior were pickled.
    draws = Later(deferred(_draws, draws_key, jax.device_get(filtered), count))
    ((change_prob, estimates),) = _passes.marginals(filtered)
    notes = []
    if model.block._wanders:
        estimates = smoothed_average(arrays.block, y, draws())
        notes.append(SMOOTHED_NOTE.format(count))

    discarded = float(np.asarray(dropped).sum())
    note = (
        f"The recursion kept at most {slots * WIDTH} candidate starts for each block, and "
        f"discarded a total probability of {discarded:.2g}. The law of the number of changes "
        f"comes from {count} independent draws."
    )
    if discarded > _WORRYING_MASS:
        note = warn(f"{note} A faint change between two very long blocks may be missed or moved.")
    return assemble(
        series,
        model,
        [*notes, note],
        method="pruned",
        log_evidence=float(filtered.log_evidence),
        change_prob=change_prob,
        num_changes_prob=Later(partial(_law, draws)),
        estimates=estimates,
        draws=draws,
        diagnostics={"pruning": {"discarded_mass": discarded, "candidates": slots * WIDTH}},
        _rank=deferred(_top_partitions, arrays, y, n, slots),
        _draw_paths=deferred(_paths, paths_key, arrays.block, y, draws),
    )
