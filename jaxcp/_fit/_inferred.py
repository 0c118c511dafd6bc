"""`fit` for a product partition model whose hyperparameters have priors."""

import dataclasses
from typing import Any

from jaxcp._fit._inferred_quadrature import fit_quadrature
from jaxcp._fit._settings import Settings, in_float64, padded
from jaxcp._inference._quadrature import MAX_DIMENSIONS, Integrand
from jaxcp._inference._unknowns import Unknowns
from jaxcp._model import ProductPartition
from jaxcp._posterior import Posterior
from jaxcp._posterior._series import Series

# The longest series for which quadrature is the default, by its number of dimensions.
_LONGEST = {0: 25_000, 1: 10_000, 2: 2_500}


def _fit_sampled(series: Series, model: Any, settings: Settings) -> Posterior:
    from jaxcp._fit._mcmc import fit_mcmc
    from jaxcp._inference._sampler import as_sampled

    return dataclasses.replace(fit_mcmc(series, as_sampled(model), settings), model=model)


def fit_inferred(series: Series, model: ProductPartition, settings: Settings) -> Posterior:
    """Integrate one or two hyperparameters by quadrature, or sample any number."""
    unknowns = Unknowns(model)
    unknowns.check()
    if settings.method == "pruned":
        raise ValueError(
            f"method='pruned' needs a number for {', '.join(unknowns.names)}. To infer "
            "hyperparameters, use method='exact' or 'mcmc'"
        )
    if settings.method == "mcmc":
        return _fit_sampled(series, model, settings)
    arrays = in_float64(model)
    # Padding is paid for at every node, so stop at the engine's next whole tile.
    tile = 64 if 128 < len(series) <= 1024 else 128
    y = padded(series.values, arrays)[: -(-len(series) // tile) * tile]
    integrand = Integrand(arrays, len(series), len(y))
    dimensions = integrand.unknowns.size
    if settings.method == "auto" and len(series) > _LONGEST.get(dimensions, 0):
        return _fit_sampled(series, model, settings)
    if dimensions > MAX_DIMENSIONS:
        raise ValueError(
            f"method='exact' integrates at most {MAX_DIMENSIONS} hyperparameters, and this model "
            f"has {dimensions}: {', '.join(integrand.unknowns.names)}. Fix some, or use 'mcmc'"
        )
    return fit_quadrature(series, model, settings, integrand, y)
