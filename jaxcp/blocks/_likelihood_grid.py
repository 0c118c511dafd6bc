"""The quadrature nodes of `Likelihood`, from its NumPyro priors.

Each parameter has the midpoint rule in u, where its unconstrained value is c + w · sinh(u). For a
smooth integrand that converges faster than any power of the spacing. Nodes are nearly even within
w of the centre c, and thin out beyond, so that few are spent on the prior's tails.
"""

import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxcp._numerics import as_float
from jaxcp.blocks._nodes import Nodes

_ZOOMS, _SURVEY_POINTS, _FARTHEST = 8, 385, 12.0
_LOG_DROP = 32  # The nodes reach as far as eight standard deviations of a normal prior.
_SPAN_REACH = 8  # They also reach this many half-widths from the middle of a span.


class _Rule(NamedTuple):
    """A parameter's nodes, in order, and the normalised prior mass of each."""

    values: Float[Array, " count"]
    log_masses: Float[Array, " count"]


def _limit(support: Any) -> float:
    """How far out the unconstrained parameter can go before its map overflows or saturates."""
    precision = jnp.finfo(jnp.result_type(float))
    bounds = hasattr(support, "lower_bound") + hasattr(support, "upper_bound")
    return (math.inf, 0.4 * math.log(precision.max), -math.log(precision.eps) - 2)[bounds]


def _log_density(prior: Any, transform: Any, x: Array) -> Array:
    from jaxcp._fields._unknowns import log_density_inside  # It imports NumPyro.

    value = transform(x)
    density = log_density_inside(prior, value) + transform.log_abs_det_jacobian(x, value)
    return jnp.where(density < jnp.inf, density, -jnp.inf)


def _survey(prior: Any, transform: Any) -> tuple[Array, Array, Array, Array]:
    """The unconstrained prior's median and spread, and the two ends beyond which it has no mass.

    They are found by zooming in, since few of NumPyro's distributions have quantiles.
    """
    limit = _limit(prior.support)
    u = as_float(jnp.linspace(-_FARTHEST, _FARTHEST, _SURVEY_POINTS))

    def zoom(found: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        x = found[0] + found[1] * jnp.sinh(u)
        inside = x.clip(-limit, limit)
        log_masses = _log_density(prior, transform, inside) + jnp.log(jnp.cosh(u))
        log_masses = jnp.where(x == inside, log_masses, -jnp.inf)
        masses = jax.nn.softmax(log_masses)
        shares = (jnp.array([[0.16], [0.5], [0.84]]) - masses.cumsum()) / (masses + 1e-30) + 1
        quantiles = jnp.sinh(u[0] + (shares.clip(0, 1).sum(1) - 0.5) * (u[1] - u[0]))
        has_mass = log_masses > log_masses.max() - _LOG_DROP
        ends = x.min(where=has_mass, initial=jnp.inf), x.max(where=has_mass, initial=-jnp.inf)
        spread = found[1] * (quantiles[2] - quantiles[0]) / 2
        return (found[0] + found[1] * quantiles[1], spread, *ends), None

    start = tuple(as_float(jnp.array([0, 1, 0, 0])))
    return lax.scan(zoom, start, length=_ZOOMS)[0]  # type: ignore[return-value]


def _with_tails(log_masses: Array) -> Array:
    """Give the two end nodes the mass beyond them, which a very vague prior can have."""
    masses = jnp.exp(log_masses)
    at_ends = masses[0] + masses[-1]
    is_cut_short = at_ends > 1e-7
    gain = jnp.where(is_cut_short, 1 - masses.sum(), 0) / jnp.where(is_cut_short, at_ends, 1)
    return log_masses.at[jnp.array([0, -1])].add(jnp.log1p(jnp.maximum(gain, -0.9)))


def _line_rule(prior: Any, count: int, span: Any, shift: ArrayLike) -> _Rule:
    """Nodes that are densest over `span`, or else over the prior's bulk, moved by `shift` steps."""
    from numpyro.distributions import biject_to

    transform, limit = biject_to(prior.support), _limit(prior.support)
    fixed = lax.stop_gradient(prior)
    centre, width, low, high = _survey(fixed, biject_to(fixed.support))
    if span is not None:
        left, right = lax.stop_gradient(transform.inv(as_float(span)).clip(-limit, limit))
        centre, width = (left + right) / 2, (right - left) / 2
        low = jnp.minimum(low, centre - _SPAN_REACH * width).clip(-limit)
        high = jnp.maximum(high, centre + _SPAN_REACH * width).clip(max=limit)
    first, last = jnp.arcsinh((low - centre) / width), jnp.arcsinh((high - centre) / width)
    step = (last - first) / count
    u = first + step * (jnp.arange(count) + 0.5 + shift)
    x = centre + width * jnp.sinh(u)
    log_masses = _log_density(prior, transform, x) + jnp.log(step * width * jnp.cosh(u))
    return _Rule(transform(x), jax.nn.log_softmax(_with_tails(log_masses)))


def _circle_rule(prior: Any, count: int, span: Any, shift: ArrayLike) -> _Rule:
    """Even nodes for an angle, over one turn from the start of `span` or of the prior's support."""
    lowest = prior.support.lower_bound
    turns = (as_float(jnp.arange(count)) + 0.25 + shift) / count
    values = (lowest if span is None else span[0]) + 2 * math.pi * turns
    wrapped = jnp.minimum(lowest + (values - lowest) % (2 * math.pi), prior.support.upper_bound)
    return _Rule(values, jax.nn.log_softmax(prior.log_prob(wrapped)))


class Parameter(eqx.Module):
    """A block parameter. Its prior is held in pieces, or it would pass for one to be inferred."""

    name: str = eqx.field(static=True)
    count: int = eqx.field(static=True)
    is_angle: bool = eqx.field(static=True)
    layout: Any = eqx.field(static=True)
    numbers: list[Any]
    span: Float[Array | np.ndarray, " 2"] | None

    @classmethod
    def of(cls, name: str, prior: Any, count: int, span: Any, data_are_angles: bool) -> Self:
        from numpyro.distributions import constraints

        if prior.shape() or prior.is_discrete:
            raise ValueError(
                f"Likelihood: the prior for {name} must be continuous and scalar, got "
                f"{type(prior).__name__} of shape {prior.shape()}. For a batch of models, use vmap"
            )
        ends = [getattr(prior.support, end, np.nan) for end in ("lower_bound", "upper_bound")]
        is_known = not any(isinstance(end, jax.core.Tracer) for end in ends)
        is_turn = is_known and abs(float(ends[1]) - float(ends[0]) - 2 * math.pi) < 1e-5
        is_angle = prior.support is constraints.circular or (data_are_angles and is_turn)
        if span is not None and not isinstance(span, jax.core.Tracer):
            span = np.asarray(span, float)
            if span.shape != (2,) or not (np.isfinite(span).all() and span[0] < span[1]):
                raise ValueError(f"Likelihood: the span of {name} must be (low, high), got {span}")
            if is_known and not is_angle and (span[0] < ends[0] or span[1] > ends[1]):
                raise ValueError(f"Likelihood: the span of {name} leaves its prior's support")
        leaves, layout = jax.tree.flatten(prior)
        numbers = [x if isinstance(x, jax.core.Tracer) else np.array(x, float) for x in leaves]
        return cls(name, count, is_angle, layout, numbers, span)

    @property
    def prior(self) -> Any:
        return jax.tree.unflatten(self.layout, self.numbers)

    def rule(self, shift: ArrayLike) -> _Rule:
        rule = _circle_rule if self.is_angle else _line_rule
        return rule(jax.tree.map(as_float, self.prior), self.count, self.span, shift)


def default_counts(priors: dict[str, Any]) -> list[int]:
    """A location is known far more sharply than a log scale is, so it takes more of the nodes."""
    is_real = [not hasattr(prior.support, "lower_bound") for prior in priors.values()]
    if len(is_real) == 1:
        return [1024]
    return [160, 160] if is_real[0] == is_real[1] else [384 if real else 64 for real in is_real]


@jax.jit
def product_rule(parameters: tuple[Parameter, ...], shifts: Float[Array, " parameters"]) -> Nodes:
    """Every combination of the parameters' nodes, with the last varying fastest."""
    rules = [parameter.rule(shifts[i]) for i, parameter in enumerate(parameters)]
    values = jnp.meshgrid(*(rule.values for rule in rules), indexing="ij")
    log_masses = jnp.meshgrid(*(rule.log_masses for rule in rules), indexing="ij")
    named = {p.name: own.ravel() for p, own in zip(parameters, values, strict=True)}
    return Nodes(named, jnp.stack(log_masses).sum(0).ravel())
