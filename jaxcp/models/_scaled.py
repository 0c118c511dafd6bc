"""One-block models with priors scaled to the data."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcp import blocks, priors
from jaxcp._numerics import MEDIAN_CHI_SQUARED


class DataScale(NamedTuple):
    """A series' centre, its total variance, and the variance of its noise. Both are positive."""

    centre: float
    spread: float
    noise: float


def data_scale(y: np.ndarray) -> DataScale:
    """The noise comes from the median step, which a few changes in level do not disturb."""
    y = y[~np.isnan(y)]
    spread = float(y.var()) if np.ptp(y) > 0 else 1.0
    steps = np.diff(y) ** 2 / 2
    noise = (np.median(steps) / MEDIAN_CHI_SQUARED or steps.mean()) if steps.size else 0.0
    return DataScale(float(y.mean()), spread, float(noise) or spread)


def _normal(scale: DataScale) -> blocks.Block:
    return blocks.Normal(scale.centre, min(scale.noise / scale.spread, 1) / 4, 2, 2 * scale.noise)


SCALED_BLOCKS: dict[str, Callable[[DataScale], blocks.Block]] = {
    "normal": _normal,
    "normal-mean": lambda s: blocks.NormalMean(s.centre, 4 * s.spread, s.noise),
    "normal-variance": lambda s: blocks.NormalVariance(s.centre, 2, 2 * s.spread),
    "poisson": lambda s: blocks.Poisson(1, 1 / (abs(s.centre) or 1)),
    "bernoulli": lambda s: blocks.Bernoulli(1, 1),
    "exponential": lambda s: blocks.Exponential(2, abs(s.centre) or 1),
}


def yao_expecting(expected_changes: float | None, n: int) -> priors.Yao:
    """By default, one change in the series, or fewer if it is very short."""
    if expected_changes is None:
        return priors.Yao(1 / max(n - 1, 10))
    return priors.Yao.from_expected_changes(expected_changes, n)
