"""Several separate series in one call."""

import collections
import contextlib
import dataclasses
import inspect
import os
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxcp._fit import fit
from jaxcp._fit._automatic import prepare
from jaxcp._fit._exact import Case, fit_exact
from jaxcp._fit._passes import NoEvidenceError
from jaxcp._fit._routes import fit_model, takes_exact_route
from jaxcp._fit._settings import Settings, as_key
from jaxcp._model import check_model
from jaxcp._posterior import Posterior
from jaxcp._posterior._series import Series, as_series
from jaxcp._programs import deferred
from jaxcp.mcmc import _one_kernel

_LONGEST_BATCHED = 4096
_CELLS_PER_BATCH = 1 << 16  # series × times


def fit_many(ys: Any, model: Any = None, **options: Any) -> list[Posterior]:
    """Fit each of several series on its own, and return their posteriors in order.

    Lengths may differ. Series are padded to a few sizes, and those of one size and one kind of
    model share a compiled program. Exact fits of up to 4,096 values run side by side: on a CPU's
    threads, or elsewhere under `vmap`. Each result is the one that `fit` gives for that series.

    Args:
        ys: A list or a dict of series, or a table or 2-D array with a series in each column. A
            column ends at its last observed value. Keys and headers become the results' `name`.
        model: One model for all. By default each series gets its own automatic model.
        **options: Those of `fit`. `index` labels the rows of a table.

    >>> import jaxcp
    >>> coal = jaxcp.datasets.load("coal")
    >>> posts = jaxcp.fit_many({"early": coal.iloc[:80], "late": coal.iloc[50:85]})
    >>> [(post.name, post.changepoints.tolist()) for post in posts]
    [('early', [41]), ('late', [])]
    """
    inspect.signature(fit).bind(ys, model, **options)
    separate = separate_series(ys, options.pop("index", None), model)
    names = [series.name or number for number, series in enumerate(separate)]
    posteriors, cases, finishes = {}, {}, {}
    with jax.enable_x64(True):
        settings = Settings(as_key(options.pop("key", 0)), **options)
        settings.check_against(model)
        for number, series in enumerate(separate):
            with _naming(names[number]):
                own = model
                if model is None:
                    series, own, finishes[number] = prepare(series, settings)
                n = len(series)
                if n <= _LONGEST_BATCHED and takes_exact_route(n, own, settings.method):
                    check_model(own, series.values)
                    cases[number] = Case(series, own)
                else:
                    posteriors[number] = fit_model(series, own, settings)
    posteriors |= _side_by_side(cases, names, settings)
    posteriors |= {number: finish(posteriors[number]) for number, finish in finishes.items()}
    return [posteriors[number] for number in range(len(separate))]


@contextlib.contextmanager
def _naming(name: Any) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"series {name!r}: {error}") from None


def _batches(cases: dict[int, Case]) -> Iterator[list[int]]:
    """The numbers of cases that can share a call."""
    if _one_kernel.on_cpu():  # There `vmap` is slower than a loop.
        yield from ([number] for number in cases)
        return
    alike = collections.defaultdict(list)
    for number, case in cases.items():
        arrays, y, _ = case.inputs()
        leaves, layout = jax.tree.flatten(arrays)
        alike[y.shape, layout, *map(np.shape, leaves)].append(number)
    for (shape, *_), numbers in alike.items():
        # Powers of two, filled up with repeats, keep the programs few.
        size = min(_CELLS_PER_BATCH // shape[0], 1 << (len(numbers) - 1).bit_length())
        yield from np.resize(numbers, (-(-len(numbers) // size), size)).tolist()


def _side_by_side(cases: dict[int, Case], names: list, settings: Settings) -> dict[int, Posterior]:
    def run(batch: list[int]) -> list[tuple[int, Posterior]]:
        if len(batch) == 1:
            with _naming(names[batch[0]]):
                return [(batch[0], fit_exact([cases[batch[0]]], settings)[0])]
        try:
            return list(zip(batch, fit_exact([cases[i] for i in batch], settings), strict=True))
        except NoEvidenceError:  # Find the series that it is about.
            return [pair for number in batch for pair in run([number])]

    with ThreadPoolExecutor(os.cpu_count() if _one_kernel.on_cpu() else 1) as pool:
        return dict(pair for done in pool.map(deferred(run), _batches(cases)) for pair in done)


def separate_series(ys: Any, index: Any, model: Any) -> list[Series]:
    """Check every series before any is fitted."""
    if len(getattr(ys, "shape", ())) == 2:
        return _columns(as_series(ys, index), model)
    if isinstance(ys, str | bytes) or not isinstance(ys, Iterable):
        raise TypeError(f"ys must be a table, or a list or dict of series; got {ys!r}")
    is_named = isinstance(ys, Mapping)
    separate = []
    for name, y in ys.items() if isinstance(ys, Mapping) else enumerate(ys):
        if np.isscalar(y):
            raise ValueError(f"series {name!r} is the single value {y!r}. For one series, use fit")
        series = _checked(name, y, index)
        separate.append(dataclasses.replace(series, name=str(name)) if is_named else series)
    return separate


def _checked(name: Any, y: Any, index: Any) -> Series:
    with _naming(name):
        return as_series(y, index)


def _columns(table: Series, model: Any) -> list[Series]:
    if table.values.ndim == 1:
        return [table]
    is_per_time = any(np.shape(leaf)[:1] == (len(table),) for leaf in jax.tree.leaves(model))
    # The table's own count of missing values gives way to each column's.
    shared_notes = table.notes[: -1 if np.isnan(table.values).any() else None]
    columns = []
    for number, values in enumerate(table.values.T):
        name = table.columns[number] if table.columns else str(number)
        stop = len(values) - (0 if is_per_time else int(np.isnan(values[::-1]).argmin()))
        own = _checked(name, values[:stop], None)
        notes = (*shared_notes, *own.notes)
        columns.append(Series(own.values, table.index[:stop], name, (), notes))
    return columns
