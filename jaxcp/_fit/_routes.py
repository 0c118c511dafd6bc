"""Fit a given model by the engine that the table chooses. Each is imported only if it is used."""

from typing import Any

import equinox as eqx

from jaxcp._fields import has_distribution, require_single
from jaxcp._fit._average import Average
from jaxcp._fit._settings import Settings
from jaxcp._model import ProductPartition, check_model
from jaxcp._posterior import Posterior
from jaxcp._posterior._series import Series
from jaxcp._progress import step
from jaxcp._solve import choose, solve
from jaxcp._solve._arrange import with_columns, with_nodes
from jaxcp.blocks import Block
from jaxcp.priors import Prior


def prepared(model: Any, series: Series) -> Any:
    """The model, checked against the series, with its columns and nodes arranged for it."""
    if isinstance(model, Block | Prior) or not isinstance(model, eqx.Module):
        raise TypeError(
            "model must be a ProductPartition(block, prior), a Multipartition or a preset from "
            f"jaxcp.models; got {model!r}"
        )
    require_single(model)
    model = with_columns(model, series.columns)
    if isinstance(model, ProductPartition):
        check_model(model, series.values)
    return with_nodes(model, series.values)


def _dimensions(model: Any, series: Series) -> int:
    """How many a quadrature over the model's hyperparameters would have."""
    if not (isinstance(model, ProductPartition) and has_distribution(model)):
        return 0
    from jaxcp._fields._unknowns import Unknowns  # These import NumPyro.
    from jaxcp._quadrature._integrand import Integrand

    Unknowns(model).check()
    return Integrand(model, series.values).unknowns.size


def fit_model(series: Series, model: Any, settings: Settings) -> Posterior:
    """The caller has switched float64 on."""
    with step(f"Fitting {len(series):,} observations", settings.progress):
        model = prepared(model, series)
        engine = choose(model, len(series), settings.method, dimensions=_dimensions(model, series))
        if engine.name == "quadrature":
            from jaxcp._fit._quadrature import fit_quadrature

            return fit_quadrature(series, model, settings)
        if engine.name != "mcmc":
            solved = solve(model, series.values, settings.method)
            return Average([solved], [1.0], settings).posterior(series, model)
    from jaxcp._fit._chains import fit_chains

    return fit_chains(series, model, settings)  # The chains have a progress bar of their own.
