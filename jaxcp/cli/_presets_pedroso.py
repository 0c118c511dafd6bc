"""The models of Pedroso et al.'s study, with priors scaled to the data."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcp import models, priors
from jaxcp.models._scaled import data_scale

_MOST_REGIME_CHANGES = 10


def _stays(y: np.ndarray) -> float:
    """The b of a Beta(1, b) chance of change that expects one change, or fewer in a short series.

    The paper's b = 1 expects half of all times to be changes. Its variance priors are far from the
    data, which holds that in check, but under priors that fit the data the counts would run away.
    """
    return max(len(y) - 2, 9)


def _bmcp(y: np.ndarray) -> Any:
    centre, spread, noise = data_scale(y)
    # As in the paper's examples, the means' prior is several times as wide as the data.
    return models.bmcp(centre, 10 * spread, a=noise, d=2.1, p=priors.BetaYao(1, _stays(y)))


def _peluso(y: np.ndarray) -> Any:
    centre, spread, noise = data_scale(y)
    most = _MOST_REGIME_CHANGES
    return models.peluso(most, most, centre, 4 * spread, shape=1, scale=noise, r=1, b=_stays(y))


PRESETS: dict[str, Callable[[np.ndarray], Any]] = {
    "bmcp": _bmcp,
    "barry-hartigan": lambda y: models.barry_hartigan(),  # It has no units.
    "peluso": _peluso,
}
