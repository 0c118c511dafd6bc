"""`fit` by the exact engine."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcp._fit import _passes
from jaxcp._fit._paths import SMOOTHED_NOTE, draw_paths, smoothed_average
from jaxcp._fit._settings import Settings, in_float64, padded, warn
from jaxcp._model import ProductPartition
from jaxcp._posterior import Posterior
from jaxcp._posterior._partition import Ranked
from jaxcp._posterior._series import Series
from jaxcp._programs import deferred, in_background
from jaxcp.exact import least_squares_partition


class Case(NamedTuple):
    """A series and its model."""

    series: Series
    model: ProductPartition

    def inputs(self) -> tuple[ProductPartition, np.ndarray, int]:
        """The model, the padded values and the length, as the engine takes them."""
        arrays = in_float64(self.model)
        return arrays, padded(self.series.values, arrays), len(self.series)


def _top_partitions(model: ProductPartition, y: np.ndarray, n: int, bound: int, k: int) -> Ranked:
    return _passes.ranked(_passes.forward_pass(model, y, n, bound), k)


def _least_squares(model: ProductPartition, y: np.ndarray, n: int, bound: int) -> np.ndarray:
    return np.flatnonzero(least_squares_partition(model, y, length=n, count_bound=bound).partition)


def assemble(
    series: Series, model: ProductPartition, notes: list[str], **results: Any
) -> Posterior:
    """A posterior from an engine's results, with what the series and the block add."""
    return Posterior(
        y=series.values,
        index=series.index,
        name=series.name,
        model=model,
        notes=(*series.notes, *model.block.notes(series.values), *notes),
        _drifting=model.block.drifting,
        _level=model.block.level,
        **results,
    )


def fit_exact(cases: Sequence[Case], settings: Settings) -> list[Posterior]:
    """Several cases run under `vmap`, so their inputs must differ only in their values."""
    inputs, prior = [case.inputs() for case in cases], cases[0].model.prior
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *inputs) if cases[1:] else inputs[0]
    filtered, bound = _passes.widened_filter(*stacked)
    draws_key, paths_key = jax.random.split(settings.key)
    smoothing = in_background(_passes.marginals, filtered)
    count = _passes.num_draws(np.max(stacked[2]), settings.num_samples)
    all_draws = _passes.draw_partitions(draws_key, filtered, count)
    laws = _passes.count_laws(filtered, prior, max(own.num_changes.mean() for own in all_draws))

    def posterior(number: int) -> Posterior:
        (arrays, y, n), draws = inputs[number], all_draws[number]
        (change_prob, estimates), (law, neglected) = smoothing.result()[number], laws[number]
        notes = []
        if arrays.block._wanders:
            estimates = smoothed_average(arrays.block, y, draws)
            notes.append(SMOOTHED_NOTE.format(count))
        if neglected > _passes.TOLERANCE and prior.tracks_count:
            notes.append(
                warn(
                    f"Results are conditional on at most {bound} changes, the most that fit in "
                    f"memory. Up to {neglected:.2g} of the posterior lies beyond. A Yao prior "
                    "needs no such bound."
                )
            )
        elif neglected > _passes.TOLERANCE:
            law, neglected = _passes.counted_law(draws), 0.0
            notes.append(
                "The changes are too many to count exactly, so the law of their number comes "
                f"from {count} independent draws."
            )
        return assemble(
            *cases[number],
            notes,
            method="exact",
            log_evidence=float(np.ravel(np.asarray(filtered.log_evidence))[number]),
            change_prob=change_prob,
            num_changes_prob=law,
            estimates=estimates,
            draws=draws,
            diagnostics={"num_changes": {"neglected_mass": neglected}},
            _rank=deferred(_top_partitions, arrays, y, n, bound),
            _least_squares=deferred(_least_squares, arrays, y, n, bound),
            _draw_paths=deferred(draw_paths, paths_key, arrays.block, y, draws),
        )

    return [posterior(number) for number in range(len(cases))]
