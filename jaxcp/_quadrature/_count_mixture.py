"""Integrate out a hyperparameter that reaches the partition only through its number of changes.

Yao's p and the Pitman-Yor concentration are such, and their classes say so in `_count_field`.
Their priors mix into V(k), so they cost the exact engine no dimension of quadrature.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpyro.distributions import biject_to

from jaxcp._arrays import host_capable
from jaxcp._fields import is_distribution
from jaxcp._fields._unknowns import Unknowns
from jaxcp._numerics import as_float, log_sum_exp, made_finite
from jaxcp.priors import Prior
from jaxcp.priors._base import Length, declared
from jaxcp.priors._count_prior import CountPrior

_MAX_LENGTH = 8192  # Beyond this, the posterior given the count may be narrower than the grid.
_Z = np.linspace(-24, 13, 1600)
GRID = 8 * np.sinh(_Z / 8)
_LOG_WIDTHS = np.log(np.cosh(_Z / 8) * (_Z[1] - _Z[0]))


@host_capable
class MixedCount(Prior):
    """The cohesion of `base`, or a constant one, with a table in place of its V."""

    base: Prior | None
    table: Float[Array, " size"]

    normalised: ClassVar[bool] = True

    @property
    def _runs_on_host(self) -> bool:
        return self.base is None or self.base._runs_on_host

    def log_cohesion(self, length: Float[Array, "*shape"]) -> Float[Array, "*#shape"]:
        return as_float(0) if self.base is None else self.base.log_cohesion(length)

    def log_count_weights(self, n: Length, size: int) -> Float[Array, " size"]:
        return as_float(self.table[:size])


def mixed_field(prior: Prior, n: int) -> str | None:
    """The field to integrate out, if there is one and the grid resolves its distribution."""
    field = declared(prior, "_count_field", None)
    if field is None or prior._is_conditioned or n > _MAX_LENGTH:
        return None
    law = getattr(prior, field)
    if not is_distribution(law):
        return None
    masses = np.exp(_log_masses(law))
    is_resolved = np.allclose([masses[::2].sum(), masses[1::2].sum()], 0.5, rtol=0, atol=1e-6)
    return field if is_resolved else None


@jax.jit
def _log_masses(law: Any) -> Float[Array, " grid"]:
    transform = biject_to(law.support)
    values = transform(GRID)
    return law.log_prob(values) + transform.log_abs_det_jacobian(GRID, values) + _LOG_WIDTHS


def _log_joint(prior: Prior, u: Array, log_width: Array, n: Length, size: int) -> Array:
    """log of the prior mass at this point of the grid, times V(k) there."""
    unknowns = Unknowns(prior)
    fixed = unknowns.at(u[None])
    weights = fixed.log_count_weights(n, size) + unknowns.log_prior(u[None]) + log_width
    if isinstance(fixed, CountPrior):
        weights += jnp.arange(size) * fixed.log_cohesion(as_float(1))
    return jnp.where(jnp.isnan(weights), -jnp.inf, weights)


@jax.jit(static_argnums=2)
def mixed(prior: Prior, n: Length, size: int) -> MixedCount:
    """Integrate out the one distribution that the prior holds."""

    def chunk_total(chunk: tuple[Array, Array]) -> Array:
        return log_sum_exp(
            jax.vmap(lambda u, width: _log_joint(prior, u, width, n, size))(*chunk), 0
        )

    totals = lax.map(chunk_total, (GRID.reshape(-1, 32), _LOG_WIDTHS.reshape(-1, 32)))
    # Any value will do for the field, on which a cohesion that varies does not depend.
    base = None if isinstance(prior, CountPrior) else Unknowns(prior).filled([1.0])
    return MixedCount(base, log_sum_exp(totals, 0))


@jax.jit(static_argnums=2)
def given_count(prior: Prior, n: Length, counts: int) -> Float[Array, "counts grid"]:
    """The posterior over `GRID` given each number of changes."""
    joint = jax.vmap(lambda u, width: _log_joint(prior, u, width, n, counts))(GRID, _LOG_WIDTHS)
    return made_finite(jax.nn.softmax(joint.T))
