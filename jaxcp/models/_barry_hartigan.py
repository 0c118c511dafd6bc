"""Barry and Hartigan's (1993) model for changes in a normal mean, with a constant variance."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxcp._fields import UP_TO_ONE, hyperparameter, require_fixed, require_one_column
from jaxcp._samplers._barry_hartigan import LEAST_WITHIN, BarryHartiganSampler
from jaxcp.mcmc import SampledModel, Sampler
from jaxcp.priors import Prior
from jaxcp.priors._uniform_yao import UniformYao


class BarryHartigan(SampledModel):
    """What `barry_hartigan` returns."""

    prior: Prior
    w0: float = hyperparameter(UP_TO_ONE)

    def sampler(self, y: Float[Array, " n"]) -> Sampler:
        require_fixed(self)
        return BarryHartiganSampler.of(self.prior, self.w0, y)

    def check_data(self, y: Float[np.ndarray, " n"]) -> None:
        require_one_column("barry_hartigan", y)

    def notes(self, y: Float[np.ndarray, " n"]) -> list[str]:
        seen = y[~np.isnan(y)]
        if np.ptp(seen) == 0:
            return [
                "The observed values do not vary, so this model cannot learn a variance. "
                "Its estimate of the variance and its bands mean nothing."
            ]
        notes = []
        if np.mean(np.diff(seen) == 0) > 0.5:
            notes.append(
                "Most neighbouring values are equal. This model then favours blocks of equal "
                "values without limit, so the squares within blocks are held above "
                f"{LEAST_WITHIN:g} of the total."
            )
        if len(seen) <= 3:
            notes.append("With under 4 values the variance has no mean, so its mode is given.")
        return notes

    def _as_call(self) -> tuple[str, dict[str, Any], str]:
        p0 = self.prior.p0 if isinstance(self.prior, UniformYao) else self.prior
        return "models.barry_hartigan", {"p0": p0, "w0": self.w0}, ""


def barry_hartigan(p0: float | Prior = 0.2, w0: float = 0.2) -> BarryHartigan:
    """A normal series whose mean changes, and whose variance is constant and unknown.

    In a block of m values, y ~ N(μ, σ²) and μ ~ N(μ₀, σ₀²/m). μ₀ is flat and σ² has density 1/σ²,
    so results do not depend on units. The source is Barry and Hartigan, "A Bayesian analysis for
    change point problems" (1993).

    Args:
        p0: The probability of a change is Uniform(0, p0). A whole prior on partitions also serves.
        w0: The share w = σ²/(σ² + σ₀²) is Uniform(0, w0). A smaller bound asks for larger changes.

    Returns:
        A model for MCMC, which also reports w.

    Raises:
        ValueError: If `p0` or `w0` is not above 0 and at most 1.

    >>> from jaxcp import models
    >>> models.barry_hartigan(0.05, 0.2)
    models.barry_hartigan(p0=0.05, w0=0.2)
    """
    return BarryHartigan(p0 if isinstance(p0, Prior) else UniformYao(p0), w0)
