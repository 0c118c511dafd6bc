"""The front door."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from chex import PRNGKey

from jaxcp._fields import is_traced
from jaxcp._fit._automatic import fit_automatic
from jaxcp._fit._routes import fit_model
from jaxcp._fit._settings import Settings
from jaxcp._posterior import Posterior
from jaxcp._posterior._series import as_series
from jaxcp._programs import float64_scope
from jaxcp._progress import step
from jaxcp._warnings import InferenceWarning

__all__ = ["InferenceWarning", "fit"]


def fit(
    y: Any,
    model: Any = None,
    *,
    index: Any = None,
    expected_changes: float | None = None,
    family: str | None = None,
    noise: str | None = None,
    period: float | Sequence[float] | str | None = None,
    transform: str | None = None,
    min_length: int | None = None,
    method: str = "auto",
    key: PRNGKey | int = 0,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    num_chains: int = 4,
    keep_draws: bool = False,
    progress: bool | None = None,
) -> Posterior:
    """Find when a series changed, what changed, and how sure that is.

    A model gives each partition ρ of the times into blocks a prior p(ρ), and each block a marginal
    likelihood, with its parameters integrated out. `fit` finds the posterior

        p(ρ | y) ∝ p(ρ) ∏ p(y[block]),

    of this product partition model; each preset in `jaxcp.models` names its paper. It checks the
    input, chooses an engine, works in float64 and returns NumPy arrays. It changes no JAX setting,
    and cannot run under `jit` or `vmap`; the functions of `jaxcp.exact` and `jaxcp.mcmc` can.

    Args:
        y: The series: a list, an array, or a pandas or Polars series or table. A table's columns
            change together; for separate series, use `fit_many`. NaN is an unobserved value.
        model: A `ProductPartition`, a `Multipartition` or a preset from `jaxcp.models`. By default
            the automatic model is chosen for the data, within the six options after `index`.
        index: A label for each time. A pandas index, or a table's column of dates, is the default.
        expected_changes: The number of changes that you expect beforehand. A larger one misses
            fewer changes and raises more false alarms.
        family: What changes: "level", "trend", "bends", "counts", "binary" or "covariance".
        noise: The kind of noise: "independent", "autocorrelated", "changing" or "robust".
        period: The length of a cycle in time steps, a list of several, or "none".
        transform: The scale on which to work: "none", "log" or normal "scores".
        min_length: The fewest observations that a block may have.
        method: "exact" sums over all partitions. "pruned" drops improbable ones, so that its time
            is linear in the length. "mcmc" samples. "auto" is exact where that is possible and
            quick, and otherwise pruned if the prior allows it.
        key: A JAX key or a seed. An exact posterior uses it only for its draws and bands.
        num_warmup: How many MCMC iterations to discard, in each chain.
        num_samples: How many MCMC iterations to use, in each chain; or for an exact posterior, how
            many independent partitions to draw: by default 4,000, or fewer of a long series.
        num_chains: How many MCMC chains to run.
        keep_draws: Whether to keep every MCMC draw, rather than a bounded number.
        progress: Whether to show what a slow step is doing. By default that shows on a terminal
            and in a notebook.

    Returns:
        The `Posterior`. Start with its `summary()`, `plot()` and `changepoints`. Its `notes` list
        every approximation, and one that may matter also gives an `InferenceWarning`.

    Raises:
        TypeError: If `model` is not a model, or `y` is a file name or is being traced by JAX.
        ValueError: If `y` is empty or holds text or an infinite value; if the model cannot have
            produced it, or its density is not finite; if `method` cannot fit the model; or if an
            option of the automatic model comes with a model of your own.

    >>> import jaxcp
    >>> model = jaxcp.models.loschi_cruz(m=0, v=2, a=0.1, d=2.1)
    >>> post = jaxcp.fit(jaxcp.datasets.load("real_interest_rate"), model)
    >>> post.changepoints.tolist()
    [47, 79]
    """
    if is_traced(model, key):
        raise TypeError(
            "fit needs the model's numbers and the key themselves, so it cannot run under jit or "
            "vmap. In a study, use study.posterior_summary, or study.run(..., on_host=True)"
        )
    series = as_series(y, index)
    settings = Settings.of(
        model,
        key=key,
        method=method,
        expected_changes=expected_changes,
        family=family,
        noise=noise,
        period=period,
        transform=transform,
        min_length=min_length,
        num_warmup=num_warmup,
        num_samples=num_samples,
        num_chains=num_chains,
        keep_draws=keep_draws,
        progress=progress,
    )
    with float64_scope() as notes:
        series = dataclasses.replace(series, notes=(*series.notes, *notes))
        if model is None:
            with step("Fitting the automatic model", progress):
                return fit_automatic(series, settings)
        return fit_model(series, model, settings)
