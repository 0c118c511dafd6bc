"""The papers' models, with priors scaled to the data."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcp import models, priors
from jaxcp.models._scaled import SCALED_BLOCKS, data_scale

_MOST_REGIME_CHANGES = 10


def _stays(y: np.ndarray) -> float:
    """The b of a Beta(1, b) chance of change that expects one change, or fewer in a short series.

    The paper's b = 1 expects half of all times to be changes. Its variance priors are far from the
    data, which holds that in check, but under priors that fit the data the counts would run away.
    """
    return max(len(y) - 2, 9)


def _loschi_cruz(y: np.ndarray) -> Any:
    normal: Any = SCALED_BLOCKS["normal"](data_scale(y))
    return models.loschi_cruz(normal.loc, 1 / normal.kappa, 2 * normal.scale, 2 * normal.shape)


def _bmcp(y: np.ndarray) -> Any:
    centre, spread, noise = data_scale(y)
    # As in the paper's examples, the means' prior is several times as wide as the data.
    return models.bmcp(centre, 10 * spread, a=noise, d=2.1, p=priors.BetaYao(1, _stays(y)))


def _peluso(y: np.ndarray) -> Any:
    centre, spread, noise = data_scale(y)
    most = _MOST_REGIME_CHANGES
    return models.peluso(most, most, centre, 4 * spread, shape=1, scale=noise, r=1, b=_stays(y))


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
    import numpyro.distributions as dist  # The other models start sooner without it.

    centre, spread, noise = data_scale(y)
    # Steps are expected to have a tenth of the noise's variance.
    tau_mu, tau_y = dist.Gamma(1.0, noise / 10), dist.Gamma(1.0, noise)
    return models.monteiro_normal(tau_mu, tau_y, level=(centre, 4 * spread))


def _rate(y: np.ndarray) -> float:
    return abs(data_scale(y).centre) or 1.0


PRESETS: dict[str, Callable[[np.ndarray], Any]] = {
    "loschi-cruz": _loschi_cruz,
    "bmcp": _bmcp,
    "bmcp-correlated": lambda y: models.correlated(_bmcp(y)),
    "barry-hartigan": lambda y: models.barry_hartigan(),  # It has no units.
    "peluso": _peluso,
    "martinez-mena": _martinez_mena,
    "dphmm-normal": _dphmm_normal,
    "dphmm-poisson": lambda y: models.dphmm_poisson(2, 2 / _rate(y)),
    "dphmm-ar": _dphmm_ar,
    "monteiro-normal": _monteiro_normal,
    "monteiro-poisson": lambda y: models.monteiro_poisson(level=(1, 1 / _rate(y))),
}
