"""The presets of the three papers on dependence, with priors scaled to the data."""

from collections.abc import Callable
from typing import Any

import numpy as np
import numpyro.distributions as dist

from jaxcp import models
from jaxcp.models._scaled import data_scale


def _martinez_mena(y: np.ndarray) -> Any:
    scale = data_scale(y)
    return models.martinez_mena(b=scale.spread, loc=scale.centre)


def _dphmm_normal(y: np.ndarray) -> Any:
    scale = data_scale(y)
    return models.dphmm_normal(b=scale.spread, d=scale.noise)


def _dphmm_ar(y: np.ndarray) -> Any:
    scale = data_scale(y)
    return models.dphmm_ar(d=scale.noise, intercept_b=scale.spread + scale.centre**2)


def _monteiro_normal(y: np.ndarray) -> Any:
    centre, spread, noise = data_scale(y)
    # Steps are expected to have a tenth of the noise's variance.
    tau_mu, tau_y = dist.Gamma(1.0, noise / 10), dist.Gamma(1.0, noise)
    return models.monteiro_normal(tau_mu, tau_y, level=(centre, 4 * spread))


def _rate(y: np.ndarray) -> float:
    return abs(data_scale(y).centre) or 1.0


PRESETS: dict[str, Callable[[np.ndarray], Any]] = {
    "martinez-mena": _martinez_mena,
    "dphmm-normal": _dphmm_normal,
    "dphmm-poisson": lambda y: models.dphmm_poisson(2, 2 / _rate(y)),
    "dphmm-ar": _dphmm_ar,
    "monteiro-normal": _monteiro_normal,
    "monteiro-poisson": lambda y: models.monteiro_poisson(level=(1, 1 / _rate(y))),
}
