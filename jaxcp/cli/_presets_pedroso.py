"""The models of Pedroso et al.'s study, with priors scaled to the data."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcp import models
from jaxcp.models._scaled import data_scale

_MOST_REGIME_CHANGES = 10


def _bmcp(y: np.ndarray) -> Any:
    centre, spread, noise = data_scale(y)
    # As in the paper's examples, the means' prior is several times as wide as the data.
    return models.bmcp(centre, 10 * spread, a=noise, d=2.1)


def _peluso(y: np.ndarray) -> Any:
    centre, spread, noise = data_scale(y)
    # The paper's r = b = 1 would push both counts to their limits. Expect one move instead.
    most, stays = _MOST_REGIME_CHANGES, max(len(y) - 2, 9)
    return models.peluso(most, most, centre, 4 * spread, shape=1, scale=noise, r=1, b=stays)


PRESETS: dict[str, Callable[[np.ndarray], Any]] = {
    "bmcp": _bmcp,
    "barry-hartigan": lambda y: models.barry_hartigan(),  # It has no units.
    "peluso": _peluso,
}
