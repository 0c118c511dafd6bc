"""`fit` with no model."""

import dataclasses
from functools import partial
from typing import Any

import numpy as np

from jaxcp import _progress
from jaxcp._arrays import on_host
from jaxcp._automatic import Choice, choose
from jaxcp._fit._average import Average
from jaxcp._fit._routes import fit_model
from jaxcp._fit._settings import Settings
from jaxcp._posterior import Posterior
from jaxcp._posterior._series import Series, label_text
from jaxcp._solve import solve
from jaxcp.blocks import Block, Columns, Transformed
from jaxcp.blocks._amending import level_names


def fit_automatic(series: Series, settings: Settings) -> Posterior:
    with _progress.step("choosing a model"):
        choice = choose(
            series.values,
            settings.known,
            names=series.columns,
            times=series.times,
            periods=series.periods,
            labels=partial(label_text, series.index),
        )
    series = dataclasses.replace(series, notes=(*choice.notes, *series.notes))
    if choice.unchanged is None or settings.method == "mcmc":
        post = fit_model(series, choice.model, settings)
    else:
        post = _averaged(series, choice, settings)
    chosen = [name for name, given in vars(settings.known).items() if given is None]
    estimates = post.estimates | _variances(choice.model.block, post.estimates)
    return post._with(estimates=estimates, _chosen=tuple(chosen))


def _averaged(series: Series, choice: Choice, settings: Settings) -> Posterior:
    """Each model with changes also allows none. The model without any makes up the rest."""
    assert choice.unchanged is not None
    shares, models = zip(*choice.changed, strict=True)
    parts = [solve(model, series.values, settings.method) for model in models]
    weights = [
        share / max(1 - part.no_change_prob, share, 1e-12)
        for share, part in zip(shares, parts, strict=True)
    ]
    slot = len(parts) if sum(shares) > 0.5 else 0  # The first part names the estimates.
    parts.insert(slot, solve(choice.unchanged, series.values))
    weights.insert(slot, max(1 - sum(weights), 0))
    # The shown model's own, as if it had been fitted alone.
    shown = parts[0] if slot else solve(choice.model, series.values, settings.method)
    mixed = Average(parts, weights, settings)
    return mixed.posterior(series, choice.model, log_evidence=shown.log_evidence)


def _variances(block: Block, estimates: dict[str, np.ndarray], prefix: str = "") -> dict:
    """Variances on the data's scale, so that they are there whichever scale was chosen."""
    if isinstance(block, Columns):
        pairs = zip(block.blocks, block.names, strict=True)
        found = (_variances(own, estimates, f"{name}.") for own, name in pairs)
        return {name: path for own in found for name, path in own.items()}
    if not isinstance(block, Transformed):
        return {}
    nodes, masses = np.polynomial.hermite_e.hermegauss(7)
    masses, variances = masses / masses.sum(), {}
    for column, level in enumerate(level_names(block)):
        name = f"{prefix}{level}".removesuffix("mean") + "variance"
        deviation = np.sqrt(estimates[f"{name}_of_{block.transform or 'score'}"])
        with on_host():
            scale: Any = block._scale(column)
            centre = scale.forward(estimates[f"{prefix}{level}"])
            values = scale.inverse(centre + nodes[:, None] * deviation)
            variances[name] = masses @ (values - masses @ values) ** 2
    return variances
