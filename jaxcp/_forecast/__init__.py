"""Forecasts from a fitted posterior, as a table."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from chex import PRNGKey

from jaxcp._arrays import on_host
from jaxcp._fields import (
    has_distribution,
    is_distribution,
    leaves_of,
    replaced,
    require_count,
    require_level,
)
from jaxcp._forecast._futures import (
    extended_future,
    filtered_future,
    hazard_future,
    most_partitions,
    sampled_future,
)
from jaxcp._forecast._labels import future_labels
from jaxcp._host._inputs import as_generator, in_float64
from jaxcp._model import ProductPartition
from jaxcp._programs import float64_scope
from jaxcp._progress import step
from jaxcp._solve import solve
from jaxcp._solve._arrange import with_columns, with_nodes
from jaxcp._warnings import warn
from jaxcp.blocks._wrapper import innermost
from jaxcp.online import Forecast
from jaxcp.online._hazard import find_hazard

_NUM_VALUES = 100  # of inferred hyperparameters
_NOTABLE_MASS = 1e-3
_LONGEST_SOLVED = 5000


def _fixed_models(post: Any, model: Any) -> list[ProductPartition]:
    """The model, or copies of it at evenly spaced draws of what was inferred."""
    if hasattr(model, "models"):
        return list(model.models)
    if not isinstance(model, ProductPartition):
        raise TypeError(
            "forecast needs a ProductPartition or a model with a sample_future method, got "
            f"{type(model).__name__}. A posterior that was loaded from a file needs its model "
            "passed as model="
        )
    if not has_distribution(model):
        return [model]
    from jaxcp._fields._unknowns import Unknowns  # It imports NumPyro.

    leaves, layout = jax.tree.flatten(in_float64(model), is_leaf=is_distribution)
    unknowns, columns = Unknowns(model), []
    for name, law in zip(unknowns.names, unknowns.laws, strict=True):
        names = [f"{name}[{i}]" for i in range(law.shape()[0])] if law.shape() else [name]
        if missing := [name for name in names if name not in post.hyperparameters]:
            raise ValueError(f"the posterior holds no draws of {missing[0]}")
        draws = np.stack([post.hyperparameters[name].ravel() for name in names], 1)
        chosen = np.linspace(0, len(draws) - 1, _NUM_VALUES).round().astype(int)
        columns.append(draws[chosen].reshape(-1, *law.shape()))
    supplies = map(iter, zip(*columns, strict=True))
    return [
        jax.tree.unflatten(
            layout, [np.asarray(next(own)) if is_distribution(x) else x for x in leaves]
        )
        for own in supplies
    ]


def _per_time_notes(model: Any, n: int, horizon: int) -> list[str]:
    notes = []
    for leaf in leaves_of(model):
        if leaf.is_per_time and np.ndim(leaf.value) and n <= len(leaf.value) < n + horizon:
            path, guess = leaf.path, leaf.declaration.past_end  # type: ignore[union-attr]
            notes.append(
                warn(
                    f"{path} ends before the forecast does, so its values {guess}. Pass model= "
                    f"with {n + horizon} entries there."
                )
            )
    return notes


def _model_notes(model: ProductPartition, n: int, horizon: int) -> list[str]:
    notes, prior = _per_time_notes(model, n, horizon), type(model.prior).__name__
    if hasattr(model.prior, "num_changes"):
        notes.append(warn(f"{prior} fixes the number of changes, so the forecast allows no more."))
    elif find_hazard(model.prior) is None:
        notes.append(f"This {prior} prior is taken over the past and the future together.")
    return notes


def _product_future(
    rng: np.random.Generator, post: Any, model: Any, horizon: int, count: int
) -> tuple[list[np.ndarray], list[str]]:
    """The futures of the exact posteriors that `post` averages, or of those under `model`."""
    if model is post.model and post._components:
        weights, kept = zip(*post._components, strict=True)
        models = [solved.model for solved in kept]
    else:
        models = _fixed_models(post, model)
        weights, kept = (1.0,) * len(models), (None,) * len(models)
    shared_prior = None
    if {own.prior.max_changes for own in models} == {0, None}:
        # The automatic model's parts differ about the past. The future of all may change.
        shared_prior = replaced(model.prior, min_length=1)
    shares = np.cumsum([0, *weights]) / sum(weights)
    counts, parts, lost = np.diff(np.round(shares * count).astype(int)), [], 0.0
    for solved, own, size in zip(kept, models, counts.tolist(), strict=True):
        if not size:
            continue
        prior = shared_prior or own.prior
        has_hazard = find_hazard(prior) is not None
        if solved is None and has_hazard and len(post.y) > _LONGEST_SOLVED:
            part, mass = filtered_future(rng, own, post.y, horizon, -(-count // len(models)))
        else:
            solved = solved or solve(own, post.y, solves=len(models))
            if has_hazard:
                part, mass = hazard_future(rng, solved, prior, horizon, size)
            else:
                part, mass = extended_future(rng, solved, horizon, size)
        parts.append(part)
        lost += mass * size / count
    shown = ProductPartition(models[0].block, shared_prior or models[0].prior)
    notes = _model_notes(shown, len(post.y), horizon)
    if len(models) > 1 and post.hyperparameters:
        notes.append(f"The forecast averages over {len(models)} draws of the hyperparameters.")
    if counts.max() > (most := most_partitions(len(post.y))):
        notes.append(f"The futures carry on from {most} draws of the partition.")
    if lost > _NOTABLE_MASS:
        notes.append(f"Improbable partitions were pruned, with a total mass of {lost:.2g}.")
    return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)], notes


def forecast(
    post: Any,
    horizon: int,
    level: float = 0.9,
    *,
    model: Any = None,
    num_samples: int = 4000,
    key: PRNGKey | int = 0,
) -> pd.DataFrame:
    """Forecast a fitted series, with intervals that allow for changes to come.

    Args:
        post: The `Posterior` of a product partition model, or of one with `sample_future`.
        horizon: How many times ahead.
        level: The probability of each central interval.
        model: In place of `post.model`, the same with covariates, exposures or times that go on
            into the future.
        num_samples: How many futures to simulate.
        key: A JAX key or a seed.

    Returns:
        A row for each time, with the "median", the interval's "lower" and "upper" ends, and
        "changed_prob", the chance of a change by then. `attrs["notes"]` lists any caveats.
    """
    require_count("horizon", horizon, 1)
    require_count("num_samples", num_samples, 1)
    require_level(level)
    with float64_scope(), step("Forecasting"):
        rng = as_generator(key)
        is_own = model is None or model is post.model
        model = post.model if is_own else with_nodes(with_columns(model, post.columns), post.y)
        if hasattr(model, "sample_future"):
            draws, opens = sampled_future(rng, post, model, horizon, num_samples)
            notes = _per_time_notes(getattr(model, "columns", model), len(post.y), horizon)
        else:
            (draws, opens), notes = _product_future(rng, post, model, horizon, num_samples)
        with on_host():
            ahead = Forecast(draws, opens)  # type: ignore[arg-type]
            ends = list(map(np.asarray, (ahead.median, *ahead.interval(level))))
    if np.isnan(draws).any():
        raise ValueError(
            "the forecast is undefined: an autoregression's latest values are missing, or "
            "the prior for a new block is too vague to draw from"
        )
    columns = dict(zip(("median", "lower", "upper"), ends, strict=True))
    if post.y.ndim > 1:
        block: Any = getattr(getattr(model, "first", model), "block", model)
        names = (
            getattr(innermost(getattr(block, "columns", block)), "names", None)
            or post.columns
            or range(post.y.shape[1])
        )
        columns = {f"{c}.{k}": v[:, j] for j, c in enumerate(names) for k, v in columns.items()}
    columns["changed_prob"] = np.logical_or.accumulate(opens, axis=1).mean(0)
    table = pd.DataFrame(columns, future_labels(post.index, horizon))
    table.attrs["notes"] = tuple(notes)
    return table
