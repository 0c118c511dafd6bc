"""Choose the engine for a model. Each route is imported only when it is taken."""

from typing import Any

import equinox as eqx

from jaxcp._fit._settings import Settings
from jaxcp._hyperparameters import has_distribution
from jaxcp._model import ProductPartition, check_model
from jaxcp._posterior import Posterior
from jaxcp._posterior._describe import describe
from jaxcp._posterior._series import Series
from jaxcp.blocks import Block
from jaxcp.priors import Prior
from jaxcp.priors._count_prior import CountPrior

_LONGEST_UNPRUNED = 25_000
_LONGEST_EXACT = 100_000


def _should_prune(n: int, prior: Prior, method: str) -> bool:
    """Raise if the method that is asked for, or left, cannot finish."""
    # With a minimum length, only a constant cohesion can be normalised in linear time.
    quick_prior = prior.min_length == 1 or isinstance(prior, CountPrior) or n <= _LONGEST_EXACT
    can_prune = not prior.tracks_count and quick_prior
    if method == "pruned" and not can_prune:
        raise ValueError(f"method='pruned' cannot handle {describe(prior)}. Use a Yao prior")
    prune = method == "pruned" or (method == "auto" and can_prune and n > _LONGEST_UNPRUNED)
    if n > _LONGEST_EXACT and not prune and method != "mcmc":
        raise ValueError(
            f"the exact posterior is limited to {_LONGEST_EXACT:,} observations, and the series "
            f"has {n:,}. Use a Yao prior with method='pruned'"
        )
    return prune


def takes_exact_route(n: int, model: Any, method: str) -> bool:
    """Whether the model goes to the exact engine as it is, and unpruned."""
    if not isinstance(model, ProductPartition) or has_distribution(model):
        return False
    return not _should_prune(n, model.prior, method) and method != "mcmc"


def fit_model(series: Series, model: Any, settings: Settings) -> Posterior:
    """Fit a given model. The caller has switched float64 on."""
    if isinstance(model, Block | Prior) or not isinstance(model, eqx.Module):
        raise TypeError(
            "model must be a ProductPartition(block, prior), a Multipartition or a preset from "
            f"jaxcp.models; got {model!r}"
        )
    if isinstance(model, ProductPartition):
        check_model(model, series.values)
        if has_distribution(model):
            from jaxcp._fit._inferred import fit_inferred

            return fit_inferred(series, model, settings)
        if takes_exact_route(len(series), model, settings.method):
            from jaxcp._fit._exact import Case, fit_exact

            return fit_exact([Case(series, model)], settings)[0]
        if settings.method != "mcmc":
            from jaxcp._fit._pruned import fit_pruned

            return fit_pruned(series, model, settings)
    elif settings.method not in ("auto", "mcmc"):
        raise ValueError(
            f"{type(model).__name__} does not integrate out, so method={settings.method!r} "
            "cannot fit it. Use method='mcmc'"
        )
    from jaxcp._fit._mcmc import fit_mcmc

    return fit_mcmc(series, model, settings)
