"""One explanation of a series, and how probable it is."""

import dataclasses
from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxcp._automatic._grid import Grid
from jaxcp._automatic._view import View
from jaxcp.blocks import Block

NO_CHANGE = np.zeros(0, int)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Reading:
    """A family of models on one view of the series, either with no change or with at least one.

    Attributes:
        family: What is steady between changes, as `fit` spells it.
        noise: Which of "autocorrelated", "changing" and "robust" describe the noise.
        log_evidence: log p(the view's values, changed or not | this family).
        log_fit: The log density of those values at the best partition and parameters, if known.
        changepoints: The most probable ones.
        phi: The correlation of successive noise.
        build: Makes the block for the view's values.
    """

    view: View
    family: str
    noise: tuple[str, ...] = ()
    log_evidence: float
    log_fit: float | None = None
    changepoints: Int[np.ndarray, " k"]
    phi: float = 0.0
    build: Callable[[], Block]

    @cached_property
    def block(self) -> Block:
        """The block for the series itself."""
        return self.view.wrap(self.build())

    @property
    def is_changed(self) -> bool:
        return len(self.changepoints) > 0

    @cached_property
    def log_weight(self) -> float:
        """log p(the series, this reading), up to a constant that all readings share."""
        traits = (self.family, *self.noise, self.view.transform)
        chance = np.prod([_PRIOR_ODDS[trait] for trait in traits])
        if self.view.phi and "robust" in self.noise:
            chance *= _ODDS_OF_JUMPS_AS_NOISE * 0.5 ** len(self.changepoints)
        if self.family == "trend":
            chance *= _ODDS_OF_ANOTHER_SLOPE ** len(self.changepoints)
        chance *= _ODDS_OF_A_CYCLE ** len(self.view.periods)
        weight = self.log_evidence + self.view.log_factor + np.log(chance)
        return float(weight) if np.isfinite(weight) else -np.inf


# Each trait's prior odds against the plainest reading: a level under independent normal noise.
_PRIOR_ODDS = {
    "level": 1.0,
    "trend": 0.3,
    "bends": 0.1,
    "counts": 2.0,
    "binary": 2.0,
    "covariance": 1.0,
    "columns": 1.0,
    "autocorrelated": 0.4,
    "changing": 0.25,
    "robust": 1.0,
    "overdispersed": 1.0,
    "noiseless": 0.3,
    "none": 1.0,
    "log": 0.1,
    "scores": 0.003,
}
_ODDS_OF_A_CYCLE = 0.3
_ODDS_OF_ANOTHER_SLOPE = 0.8  # Short blocks cannot show a slope, so lines would tie with levels.
# A jump that lasts is what people call a change. It takes many to show that they are the noise,
# and then each further change is half as likely as it would be.
_ODDS_OF_JUMPS_AS_NOISE = 1e-4


def both_readings(
    grid: Grid,
    log_marginals: Float[Any, " blocks"],
    view: View,
    family: str,
    build: Callable[[], Block],
) -> list[Reading]:
    """With and without changes, for one model."""
    shared = partial(Reading, view=view, family=family, build=build)
    (changed,), (unchanged,), (odds,) = grid.evidence(log_marginals[:, None])
    return [
        shared(log_evidence=changed, changepoints=grid.best_changepoints(log_marginals, odds)),
        shared(log_evidence=unchanged, changepoints=NO_CHANGE),
    ]


def best(readings: Iterable[Reading]) -> Reading:
    return max(readings, key=lambda reading: reading.log_weight)


def log_total(readings: Iterable[Reading]) -> float:
    return float(np.logaddexp.reduce([-np.inf, *(reading.log_weight for reading in readings)]))
