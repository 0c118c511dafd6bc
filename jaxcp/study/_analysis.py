"""One summary of a posterior for every model and engine, small enough to stack over replicates."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxcp._fields import require_count
from jaxcp._host._given import summed_paths
from jaxcp._solve import choose
from jaxcp.study import _marks


def posterior_summary(
    key: PRNGKeyArray,
    model: Any,
    y: Float[ArrayLike, "n ..."],
    *,
    method: str = "auto",
    num_warmup: int = 1000,
    num_samples: int = 5000,
    num_chains: int = 1,
    count_bound: int | None = None,
    num_superchains: int | None = None,
) -> dict[str, Any]:
    """Fit any model as a pure function, and keep what a study's tables need.

    Args:
        key: The source of randomness.
        model: A `ProductPartition`, a `Multipartition` or a preset.
        y: The series.
        method: "exact" or "mcmc". "auto" is exact for a `ProductPartition` of fixed numbers.
        num_warmup: As in `jaxcp.mcmc.run`.
        num_samples: As in `jaxcp.mcmc.run`. The exact engine draws this many partitions for a
            block whose path must be smoothed given each, as `RandomWalk`'s is.
        num_chains: As in `jaxcp.mcmc.run`.
        count_bound: As in `jaxcp.exact.posterior`.
        num_superchains: As in `jaxcp.mcmc.run`. With two or more, each partition also has
            "nested_r_hat" for its number of changes, which is the check for many short chains.

    Returns:
        A dict. "estimates" has each parameter's posterior mean at each time. "partitions" has, for
        "all" and for each parameter with a partition of its own, "change_prob",
        "num_changes_prob", "mode" and "mode_prob". The exact engine adds "truncated". MCMC adds
        "hyperparameters", their posterior means, and gives each partition "ess", the effective
        draws of its number of changes.

    Raises:
        ValueError: If `method` cannot fit the model. A density that is not finite raises nothing,
            but gives NaN, and a study counts the replicate as failed.
    """
    from jaxcp import exact, mcmc

    if choose(model, len(jnp.atleast_1d(y)), method, traced=True).name == "exact":
        found = exact.posterior(model, y, count_bound=count_bound)
        _marks.mark(0, _marks.SETTINGS, "exact")
        _marks.mark(~jnp.isfinite(found.log_evidence), _marks.FAILED, "the evidence is not finite")
        best = exact.top_partitions(model, y, 1, count_bound=count_bound)
        only = _partition(found, best.partitions[0], best.probabilities[0])
        estimates = found.estimates
        if model.block._wanders:
            require_count("num_samples", num_samples, 1)
            drawn = exact.sample(key, model, y, num_samples, count_bound=count_bound).partition
            estimates = summed_paths(model.block, y, drawn, jnp.full(num_samples, 1 / num_samples))
        return {"estimates": estimates, "partitions": {"all": only}, "truncated": found.truncated}
    lengths: dict[str, Any] = {"num_warmup": num_warmup, "num_samples": num_samples}
    _marks.mark(0, _marks.SETTINGS, f"mcmc, {num_chains} × ({num_warmup} + {num_samples}) steps")
    run = mcmc.run(key, model, y, num_chains=num_chains, num_superchains=num_superchains, **lengths)

    def checks(trace: Array) -> dict[str, Array]:
        found = {"ess": mcmc.effective_sample_size(trace)}
        if num_superchains is not None and num_superchains > 1:
            found["nested_r_hat"] = mcmc.nested_r_hat(trace, num_superchains)
        return found

    return {
        "estimates": run.estimates,
        "partitions": {
            name: _partition(own, own.mode, own.mode_prob) | checks(own.num_changes)
            for name, own in run.partitions.items()
        },
        "hyperparameters": {name: draws.mean() for name, draws in run.scalars.items()},
    }


def _partition(found: Any, mode: ArrayLike, mode_prob: ArrayLike) -> dict[str, Any]:
    return {
        "change_prob": found.change_prob,
        "num_changes_prob": found.num_changes_prob,
        "mode": mode,
        "mode_prob": mode_prob,
    }


def fit_summary(
    key: PRNGKeyArray, model: Any, y: Float[ArrayLike, "n ..."], **options: Any
) -> dict[str, Any]:
    """Run `jaxcp.fit`, and keep what a study's tables need. It is for a study with `on_host=True`.

    Args:
        key: The source of randomness.
        model: Any model that `fit` takes, or `None` for the automatic one.
        y: The series.
        **options: Those of `fit`, such as `expected_changes`.

    Returns:
        A dict with the "estimates" and "partitions" of `posterior_summary`. Each partition also has
        "reported", the `bool[n]` of the changes that `fit` reports. The automatic model's
        parameters differ from series to series, so its only estimate is the level, as "mean".

    Raises:
        ValueError: As `fit` does.
    """
    from jaxcp._fit import fit

    options.setdefault("progress", False)
    post = fit(y, model, key=key, **options)
    n, estimates = len(post.change_prob), dict(post.estimates)
    if model is None:
        estimates = {"mean": estimates[post._level]} if post._level and np.ndim(y) == 1 else {}

    def summarise(own: Any) -> dict[str, Any]:
        (mode, mode_prob), law = own.top_partitions(1)[0], own.num_changes_prob
        return _partition(own, np.isin(np.arange(n), mode), np.float64(mode_prob)) | {
            "num_changes_prob": np.pad(law, (0, n - len(law))),
            "reported": np.isin(np.arange(n), own.changepoints),
        }

    partitions = {"all": post} | ({} if model is None else dict(post.partitions))
    return {
        "estimates": estimates,
        "partitions": {name: summarise(own) for name, own in partitions.items()},
    }
