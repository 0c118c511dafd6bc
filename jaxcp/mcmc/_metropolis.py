"""Random-walk Metropolis-Hastings on one coordinate at a time, tuned during the warm-up."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax import lax
from jax.scipy.special import erfinv
from jaxtyping import Array, ArrayLike, Float

from jaxcp import _random
from jaxcp._fields._unknowns import Unknowns
from jaxcp._numerics import as_float, entry, made_finite

_BEST_ACCEPTANCE = 0.44


def normals(key: PRNGKey, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Standard normal draws for inner loops."""
    return 2**0.5 * erfinv(
        jnp.clip(2 * _random.uniform(key, shape) - 1, min=jnp.finfo(as_float(0)).epsneg - 1)
    )


class Walker(NamedTuple):
    """Unconstrained coordinates, and the log of each one's step size."""

    position: Float[Array, " size"]
    log_step: Float[Array, " size"]

    @classmethod
    def start(cls, key: PRNGKey, unknowns: Unknowns, y: Float[ArrayLike, "n ..."]) -> "Walker":
        """Somewhere in the middle of the prior."""
        centre, spread = unknowns.typical(y)
        offset = jax.random.uniform(key, centre.shape, minval=-0.5, maxval=0.5)
        return cls(as_float(centre + spread * offset), as_float(jnp.log(spread)))

    def update(
        self, key: PRNGKey, log_density: Callable[[Array], Array], count: int | None = None
    ) -> tuple["Walker", Float[Array, " size"]]:
        """Update each coordinate, or the first `count`. Also say which proposals were accepted,
        or give NaN if no position had a finite density.
        """
        size = len(self.position)
        count = size if count is None else count
        if count == 0:
            return self, as_float(jnp.zeros(size))
        step_key, test_key = jax.random.split(key)
        steps = jnp.exp(self.log_step) * normals(step_key, (size,))
        tests = jnp.log(_random.uniform(test_key, (size,)))

        # Turn -1 moves nothing and finds the current density, which is so compiled only once.
        def visit(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            position, current, accepted = carry
            is_moved = jnp.arange(size) == i
            proposal = jnp.where(is_moved, position + steps, position)
            value = as_float(log_density(proposal))
            value = jnp.where(value < jnp.inf, value, -jnp.inf)
            accept = entry(tests, jnp.maximum(i, 0)) < value - current
            position, current = (
                jnp.where(accept, proposal, position),
                jnp.where(accept, value, current),
            )
            return position, current, accepted | (is_moved & accept)

        start = (self.position, as_float(-jnp.inf), jnp.zeros(size, bool))
        position, current, accepted = lax.fori_loop(-1, count, visit, start)
        shares = jnp.where(current > -jnp.inf, as_float(accepted), jnp.nan)
        return self._replace(position=position), shares

    def tuned(self, accepted: Float[Array, " size"], iteration: Array) -> "Walker":
        gain = 2 * lax.rsqrt(as_float(iteration + 4))
        return self._replace(
            log_step=self.log_step + gain * (made_finite(accepted) - _BEST_ACCEPTANCE)
        )
