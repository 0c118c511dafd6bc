"""Barry and Hartigan's prior, under which the probability of a change is uniform."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcp._fields import UP_TO_ONE, Hyperparameter, hyperparameter
from jaxcp._numerics import as_float, log_binomial
from jaxcp.priors._base import Length
from jaxcp.priors._count_prior import CountPrior


class UniformYao(CountPrior):
    """Yao's prior with p ~ Uniform(0, p0) integrated out."""

    p0: Hyperparameter = hyperparameter(UP_TO_ONE)

    def _as_call(self) -> tuple[str, dict[str, Any], str]:
        return "models.barry_hartigan", {"p0": self.p0}, ".prior"

    def log_count_weights(self, n: Length, size: int) -> Float[Array, " size"]:
        # ∫ p^k (1 - p)^(n-1-k) dp = P(Binomial(n, p0) > k) / (n C(n - 1, k)). The tail is summed
        # in logs, since it underflows as soon as k is far above n p0.
        k, p0 = jnp.arange(size), as_float(self.p0)
        stays = jnp.where(k + 1 < n, (n - k - 1) * jnp.log1p(-p0), 0)
        masses = log_binomial(n, k + 1) + (k + 1) * jnp.log(p0) + stays
        none = as_float(-np.inf)
        tails = lax.scan(lambda a, b: (jnp.logaddexp(a, b),) * 2, none, masses, reverse=True)[1]
        return tails - log_binomial(n - 1, jnp.minimum(k, n - 1)) - jnp.log(n * p0)
