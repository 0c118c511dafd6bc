"""Exact fits of several series, side by side on an accelerator."""

import collections
import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxcp._fields import has_distribution
from jaxcp._fit._average import Average
from jaxcp._fit._routes import prepared
from jaxcp._fit._settings import Settings
from jaxcp._model import ProductPartition
from jaxcp._posterior import Posterior
from jaxcp._posterior._series import Series
from jaxcp._programs import platform
from jaxcp._solve import choose, require_evidence
from jaxcp._solve._compiled import Compiled

_LONGEST = 4096
_CELLS_PER_BATCH = 1 << 16  # series × times


def _batches(solved: dict[int, Compiled]) -> Iterator[list[int]]:
    """The numbers of series that can share a call."""
    alike: dict[tuple, list[int]] = collections.defaultdict(list)
    for number, own in solved.items():
        leaves, layout = jax.tree.flatten(inputs := own.inputs())
        alike[len(inputs[1]), layout, *map(np.shape, leaves)].append(number)
    for (length, *_), numbers in alike.items():
        # Powers of two, filled up with repeats, keep the programs few.
        size = min(_CELLS_PER_BATCH // length, 1 << (len(numbers) - 1).bit_length())
        yield from np.resize(numbers, (-(-len(numbers) // size), size)).tolist()


def fit_together(cases: dict[int, tuple[Series, Any]], settings: Settings) -> dict[int, Posterior]:
    """The posteriors, by number, of the series for which `vmap` pays. On a CPU there are none.

    A series that is at fault is left out, so that its own fit reports why.
    """
    posteriors: dict[int, Posterior] = {}
    models, solved = {}, {}
    for number, (series, model) in cases.items() if platform() != "cpu" else ():
        if not isinstance(model, ProductPartition) or has_distribution(model):
            continue
        with contextlib.suppress(ValueError):
            model = models[number] = prepared(model, series)
            engine = choose(model, len(series), settings.method, solves=len(cases))
            if engine.name == "compiled" and len(series) <= _LONGEST:
                solved[number] = Compiled(model, series.values)
    for batch in _batches(solved):
        Compiled.solve_together([solved[number] for number in batch])
        for number in set(batch) - posteriors.keys():
            with contextlib.suppress(ValueError):
                alone = Average([require_evidence(solved[number])], [1.0], settings)
                posteriors[number] = alone.posterior(cases[number][0], models[number])
    return posteriors
