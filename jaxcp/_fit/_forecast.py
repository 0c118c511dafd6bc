"""Forecasts from a fitted posterior, as a table."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from chex import PRNGKey

from jaxcp import online
from jaxcp._batching import PER_TIME, fields
from jaxcp._fit._futures import bmcp_future, extended_future, filtered_future
from jaxcp._fit._settings import as_key, in_float64, warn
from jaxcp._hyperparameters import is_distribution, require_count
from jaxcp._model import ProductPartition
from jaxcp._posterior import Posterior
from jaxcp.models._bmcp import BMCP
from jaxcp.online._hazard import find_hazard

if TYPE_CHECKING:
    import pandas as pd

_NUM_VALUES = 100  # of inferred hyperparameters
_NOTABLE_MASS = 1e-3


def _fixed_models(post: Posterior, model: Any) -> list[ProductPartition]:
    """The model, or copies of it at evenly spaced draws of what was inferred."""
    if hasattr(model, "models"):
        return list(model.models)
    if not isinstance(model, ProductPartition):
        raise TypeError(
            f"forecast needs a ProductPartition or BMCP, got {type(model).__name__}. A posterior "
            "that was loaded from a file needs its model passed as model="
        )
    leaves, layout = jax.tree.flatten(in_float64(model), is_leaf=is_distribution)
    if not any(map(is_distribution, leaves)):
        return [jax.tree.unflatten(layout, leaves)]
    from jaxcp._inference._unknowns import Unknowns

    aliases, unknowns, columns = dict(getattr(model, "_aliases", ())), Unknowns(model), []
    for field, law in zip(unknowns.names, unknowns.laws, strict=True):
        name = aliases.get(field, field)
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


def _model_notes(model: ProductPartition, n: int, horizon: int) -> list[str]:
    notes, prior = [], type(model.prior).__name__
    for (path, _, name), leaf in zip(fields(model), jax.tree.leaves(model), strict=True):
        if name in PER_TIME and np.ndim(leaf) and n <= len(leaf) < n + horizon:
            guess = "go on at their mean spacing" if name == "times" else "repeat the last"
            notes.append(
                warn(
                    f"{path} ends before the forecast does, so its values {guess}. Pass model= "
                    f"with {n + horizon} entries there."
                )
            )
    if hasattr(model.prior, "num_changes"):
        notes.append(warn(f"{prior} fixes the number of changes, so the forecast allows no more."))
    elif find_hazard(model.prior) is None:
        notes.append(f"This {prior} prior is taken over the past and the future together.")
    return notes


def _product_future(
    key: PRNGKey, post: Posterior, model: Any, horizon: int, count: int
) -> tuple[online.Forecast, list[str]]:
    models = _fixed_models(post, model)
    notes = _model_notes(models[0], len(post.y), horizon)
    future = filtered_future if find_hazard(models[0].prior) else extended_future
    keys, each = jax.random.split(key, len(models)), -(-count // len(models))
    parts, lost = zip(
        *(future(own, m, post.y, horizon, each) for own, m in zip(keys, models, strict=True)),
        strict=True,
    )
    if len(models) > 1:
        notes.append(f"The forecast averages over {len(models)} draws of the hyperparameters.")
    if np.mean(lost) > _NOTABLE_MASS:
        notes.append(
            f"Improbable partitions were pruned, with a total mass of {np.mean(lost):.2g}."
        )
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts), notes


def _future_labels(index: Any, horizon: int) -> Any:
    """The series' own labels, carried on, if they are evenly spaced. Otherwise the steps ahead."""
    import pandas as pd

    index, steps = pd.Index(index), np.arange(1, horizon + 1)
    if isinstance(index, pd.DatetimeIndex):
        frequency = index.freq or pd.DatetimeIndex(index, freq="infer").freq
        if frequency is not None:
            return pd.date_range(index[-1], periods=horizon + 1, freq=frequency, name=index.name)[
                1:
            ]
    elif len(index) > 1 and (isinstance(index, pd.PeriodIndex) or index.dtype.kind in "iuf"):
        gaps = np.diff(index.asi8 if isinstance(index, pd.PeriodIndex) else index)
        if gaps[0] != 0 and np.allclose(gaps, gaps[0], atol=0):
            if isinstance(index, pd.PeriodIndex):
                ordinals = index.asi8[-1] + gaps[0] * steps
                return pd.PeriodIndex.from_ordinals(ordinals, freq=index.freq, name=index.name)
            return pd.Index(index[-1] + gaps[0] * steps, name=index.name)
    return pd.Index(steps, name="steps_ahead")


def forecast(
    post: Posterior,
    horizon: int,
    level: float = 0.9,
    *,
    model: Any = None,
    num_samples: int = 4000,
    key: PRNGKey | int = 0,
) -> "pd.DataFrame":
    """Forecast a fitted series, with intervals that allow for changes to come.

    Args:
        post: The posterior of a product partition model or of BMCP.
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
    import pandas as pd

    require_count("horizon", horizon, 1)
    require_count("num_samples", num_samples, 1)
    if not 0 < level < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, got {level}")
    model = post.model if model is None else model
    notes: list[str] = []
    with jax.enable_x64(True):
        key = as_key(key)
        if isinstance(model, BMCP):
            ahead = bmcp_future(key, post, model, horizon, num_samples)
        else:
            ahead, notes = _product_future(key, post, model, horizon, num_samples)
        if np.isnan(ahead.draws).any():
            raise ValueError(
                "the forecast is undefined: an autoregression's latest values are missing, or "
                "the prior for a new block is too vague to draw from"
            )
        ends = map(np.asarray, (ahead.median, *ahead.interval(level)))
        columns = dict(zip(("median", "lower", "upper"), ends, strict=True))
    if post.y.ndim > 1:
        names = getattr(getattr(model, "first", model).block, "names", range(post.y.shape[1]))
        columns = {f"{c}.{k}": v[:, j] for j, c in enumerate(names) for k, v in columns.items()}
    columns["changed_prob"] = np.logical_or.accumulate(np.asarray(ahead.changes), axis=1).mean(0)
    table = pd.DataFrame(columns, _future_labels(post.index, horizon))
    table.attrs["notes"] = tuple(notes)
    return table
