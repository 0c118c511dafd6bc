"""The driver of a simulation study."""

import os
from collections.abc import Callable, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PRNGKeyArray, PyTree

from jaxcp._fields import require_count
from jaxcp._progress import is_shown
from jaxcp.study import _hosts
from jaxcp.study._folder import Folder, set_aside
from jaxcp.study._grid import Axes, Grid
from jaxcp.study._plan import Options
from jaxcp.study._replicate import Design
from jaxcp.study._results import Batch, Results, consecutive, report
from jaxcp.study._work import Work


def run(
    simulate: Callable[..., Any],
    analyse: Callable[..., PyTree],
    *,
    key: PRNGKeyArray,
    num_replicates: int = 400,
    batch_size: int | None = None,
    out: str | os.PathLike[str] | None = None,
    dtype: DTypeLike = "float64",
    vmap_size: int | None = None,
    memory_budget: float | None = None,
    num_threads: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
    allow_nan: bool = False,
    return_failures: bool = False,
    grid: Axes | None = None,
    on_host: bool = False,
    trust_folder: bool = False,
) -> Any:
    """Simulate and analyse many series, on every core, device and host.

    A replicate's result depends only on `key` and its index, up to rounding. One that holds NaN,
    raises, or has a sampler that met a density that is not finite is reported in a `StudyWarning`,
    and the others are unaffected. Under `jax.distributed`, every host makes the same call and gets
    all the results.

    Args:
        simulate: A pure function `simulate(key) -> y`, such as a scenario.
        analyse: A pure function `analyse(key, y)` that returns a pytree of arrays.
        key: The study's random key.
        num_replicates: How many series to simulate, for each cell of any grid.
        batch_size: The replicates in one call to a host's devices, and in one file of `out`. By
            default it is chosen to fit `memory_budget`.
        out: A folder for finished batches. Running the same study again resumes or extends it.
        dtype: `"float64"` or `"float32"`. It holds during this call only.
        vmap_size: The replicates that a device computes at once under `vmap`; a batch loops over
            such groups. The default is 1 on a CPU, and as many as fit on an accelerator.
        memory_budget: Bytes of working memory per device. The default is 512 MiB per thread on a
            CPU, and 70% of an accelerator's memory.
        num_threads: The batches that run at once. The default fills a CPU's cores.
        devices: The local devices to use. The default is all of them.
        progress: Whether to show a progress bar. The default shows it in terminals and notebooks.
        allow_nan: Whether NaN is a valid result, and no sign of failure.
        return_failures: Whether to return the failures instead of warning of them.
        grid: A list of values by name. Each combination is a cell, and `simulate(key, setting)` and
            `analyse(key, y, setting)` get it as a dict of traced values. All cells share one
            program and the same random numbers. In place of a list, a dict may give labels to
            pytrees that differ only in their numbers, such as models.
        on_host: Whether `analyse` is ordinary Python, such as `fit_summary`. It then gets NumPy
            arrays and plain settings, one replicate at a time.
        trust_folder: Whether to resume after a change of library or platform without running
            stored replicates again to compare them.

    Returns:
        The pytree of `analyse` as NumPy arrays, with the axes (*grid, replicates, ...). The rows
        of a replicate that raised hold NaN, -1 or False. With `return_failures`, a pair of that
        and a dict from the index of each failed replicate to the reason. Over a grid, that index
        is a tuple: the cell's place on each axis, and then the replicate.

    Raises:
        ValueError: If an option is not valid, or `out` holds a different study.
        TypeError: If `analyse` cannot be traced, or returns something other than numbers.
        RuntimeError: If every replicate raised.

    Example:
        >>> results = run(
        ...     lambda key: jax.random.normal(key, (20,)),
        ...     lambda key, y: {"mean": y.mean()},
        ...     key=jax.random.key(0),
        ...     num_replicates=50,
        ... )
        >>> results["mean"].shape, results["mean"].dtype
        ((50,), dtype('float64'))
    """
    require_count("num_replicates", num_replicates, 1)
    num_replicates, precision = int(num_replicates), _precision(dtype)
    options = _options(devices, batch_size, vmap_size, num_threads, memory_budget)
    design = Design(simulate, analyse, key, Grid(grid), on_host)
    total = num_replicates * design.grid.size

    with jax.enable_x64(precision == "float64"):
        with _hosts.together():
            work = Work(design, options, -(-total // jax.process_count()))
            folder = None
            if out is not None:
                folder = Folder.claim(Path(out), work, num_replicates, trust=trust_folder)
            digest = work.identity.digest() if jax.process_count() > 1 else ""
            results = Results(work.replicate.layout, total)
        _complete(results, folder, digest, work, progress)

    if not results.done.any() and all(why.startswith("raised") for why in results.errors.values()):
        raise RuntimeError(f"Every replicate failed. Replicate 0 {results.errors[0]}")
    return report(results, work.replicate.unflatten, design.grid.shape, allow_nan, return_failures)


def _complete(
    results: Results, folder: Folder | None, digest: str, work: Work, progress: bool | None
) -> None:
    """Fill `results` from the folder, from this host's share of the work, and from other hosts."""
    stored = []
    with _hosts.together():
        for batch in folder.batches(set_aside) if folder else ():
            results.add(batch)
            stored.append(range(batch.indices.start, min(batch.indices.stop, len(results.done))))

    held = _hosts.pool_progress(digest, results.done)
    pending = np.flatnonzero(~held.any(axis=0))
    mine = np.array_split(pending, jax.process_count())[jax.process_index()]
    # Hosts without a common disk each hold batches that the others lack.
    offered = [span for span in stored if not held[:, span.start : span.stop].all()]

    with _hosts.together():
        if len(mine):
            spans = list(consecutive(mine, work.executor.batch_size))
            offered += spans
            with _progress_bar(progress, len(mine), len(results.done) - len(pending)) as bar:

                def finish(batch: Batch) -> None:
                    if folder:
                        folder.save(batch)
                    results.add(batch)
                    bar.update(len(batch.indices))

                work.executor.run(spans, finish)

    received = []
    for batch in _hosts.swap_batches(map(results.batch, offered)):
        results.add(batch)
        received.append(batch.indices)
    for span in received:
        if folder and (span in stored or not folder.file(span).exists()):
            folder.save(results.batch(span))


def _progress_bar(progress: bool | None, pending: int, finished: int) -> Any:
    from tqdm import tqdm

    finished //= jax.process_count()
    hidden = not is_shown(progress) or jax.process_index() > 0
    label = "study" if jax.process_count() == 1 else "study, host 0"
    return tqdm(
        desc=label, total=finished + pending, initial=finished, unit=" replicates", disable=hidden
    )


def _options(
    devices: Sequence[Any] | None,
    batch_size: int | None,
    vmap_size: int | None,
    num_threads: int | None,
    memory_budget: float | None,
) -> Options:
    counts = {"batch_size": batch_size, "vmap_size": vmap_size, "num_threads": num_threads}
    for name, count in counts.items():
        if count is not None:
            require_count(name, count, 1)
    if memory_budget is not None and not (isinstance(memory_budget, Real) and memory_budget > 0):
        raise ValueError(
            f"memory_budget must be a positive number of bytes, got {memory_budget!r}."
        )
    devices = jax.local_devices() if devices is None else devices
    here = jax.process_index()
    if not np.iterable(devices) or {getattr(d, "process_index", None) for d in devices} != {here}:
        raise ValueError(f"devices must be a list from jax.local_devices(), got {devices!r}.")
    return Options(list(devices), batch_size, vmap_size, num_threads, memory_budget)


def _precision(dtype: DTypeLike) -> str:
    name = getattr(dtype, "__name__", None) or str(dtype)
    if name not in ("float64", "float32"):
        raise ValueError(f"dtype must be 'float64' or 'float32', got {dtype!r}.")
    return name
