"""Updates of the Dirichlet hidden Markov chain: of α and β, and Ko et al.'s of the states."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcp import _devices, _random
from jaxcp._numerics import as_float, entry, log, made_finite, with_entry
from jaxcp._samplers._sites import changes_in
from jaxcp.mcmc._segments import times, total, within_blocks
from jaxcp.mcmc._target import PriorTables
from jaxcp.priors import DirichletHMM

_MAP_RANGE, _MOST_STEPS = 12.0, 30


def chain_tables(prior: DirichletHMM, n: int) -> PriorTables:
    """`PriorTables.of` by running sums, which is quick enough for every iteration."""
    stays = as_float(jnp.arange(n))
    weight = stays + prior.alpha + prior.beta
    stay = log((stays + prior.alpha) / weight)
    last = lax.scan(lambda so_far, step: (so_far + step, so_far), as_float(0), stay)[1]
    never = jnp.full(1, -jnp.inf)
    cohesion = jnp.concatenate([never, last + log(prior.beta / weight), never, last])
    return PriorTables(prior, as_float(cohesion), as_float(jnp.zeros(n + 1)))


def state_likelihood(
    cuts: Bool[Array, " n"], last_ends: bool
) -> Callable[[DirichletHMM], Float[Array, ""]]:
    """log p(states | α, β). With `last_ends`, the last regime ends too, as in their (23)."""
    stays = as_float(within_blocks(jnp.add, jnp.ones(len(cuts), jnp.int32), cuts) - 1)
    leaves = jnp.append(cuts[1:], True)
    if not last_ends:
        stays, leaves = stays[:-1], leaves[:-1]

    def log_prob(prior: DirichletHMM) -> Array:
        weight = jnp.where(leaves, prior.beta, stays + prior.alpha)
        return total(log(weight / (stays + prior.alpha + prior.beta)))

    return log_prob


def ascend(
    log_density: Callable[[Array], Array], position: Float[Array, " size"]
) -> Float[Array, " size"]:
    """Newton's method in one or two coordinates, with bounded steps that always head uphill."""
    size = len(position)

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, position, _ = state
        slope = jax.jacfwd(log_density)
        gradient, curvature = slope(position), -jax.jacfwd(slope)(position)
        step = gradient / (jnp.abs(curvature).sum(1) + 1e-6)
        if size == 2:
            (a, b), (_, c) = curvature
            newton = jnp.stack(
                [c * gradient[0] - b * gradient[1], a * gradient[1] - b * gradient[0]]
            )
            step = jnp.where((a > 0) & (a * c > b * b), newton / (a * c - b * b), step)
        moved = position + step / jnp.maximum(jnp.abs(step).max(), 1)
        moved = jnp.clip(moved, -_MAP_RANGE, _MAP_RANGE)
        return number + 1, moved, jnp.abs(moved - position).max()

    start = (jnp.int32(0), position, as_float(1))
    return _devices.bounded_while(
        lambda s: (s[0] < _MOST_STEPS) & (s[2] > 1e-3), improve, start, _MOST_STEPS
    )[1]


def equidistant(n: int, regimes: int) -> Bool[Array, " n"]:
    """Their equation 20."""
    return changes_in((jnp.arange(1, n + 1) * min(regimes, n) - 1) // n)


def delete_only_sweep(
    key: PRNGKey,
    prior: DirichletHMM,
    cuts: Bool[Array, " n"],
    log_density: Callable[[Array, Array], Array],
) -> Int[Array, " n"]:
    """Their section 4.2: a time between two regimes joins one of them. None is ever opened.

    `log_density(t, s)` weighs y_t under the regime that held time s before the sweep. The result
    names each time's new regime by its old start.
    """
    n, alpha, beta = len(cuts), prior.alpha, prior.beta
    t = times(n)
    old = within_blocks(jnp.minimum, t, cuts)
    ends = within_blocks(jnp.maximum, t + 1, cuts, reverse=True)

    def stay(stays: Array) -> Array:
        return (stays + alpha) / (stays + alpha + beta)

    def choose(t: Array, previous: Array, length: Array) -> Array:
        after = jnp.minimum(t + 1, n - 1)
        # At either end of the series, one option is to stay as a regime of one time.
        left, right = jnp.where(t == 0, 0, previous), entry(old, after)
        stays = as_float(jnp.maximum(length - 1, 0))
        to_left = jnp.where(t == 0, 1, stay(stays))
        to_left *= jnp.where(t == n - 1, 1, beta / (as_float(length) + alpha + beta))
        to_right = jnp.where(t == 0, 1, beta / (stays + alpha + beta))
        to_right *= jnp.where(t == n - 1, 1, stay(as_float(entry(ends, after) - after - 1)))
        fit = made_finite(log_density(t, left) - log_density(t, right))
        noise = _random.logistic(jax.random.fold_in(key, t))
        return jnp.where(fit + log(to_left / to_right) + noise > 0, left, right)

    def visit(t: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        previous, length, labels = carry
        is_between = previous != entry(old, jnp.minimum(t + 1, n - 1))
        label = _devices.cond(is_between, lambda: choose(t, previous, length), previous)
        return label, jnp.where(label == previous, length + 1, 1), with_entry(labels, t, label)

    zero = jnp.int32(0)
    return lax.scan(lambda carry, t: (visit(t, carry), None), (zero, zero, old), t)[0][2]
