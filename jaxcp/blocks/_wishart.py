"""The matrix algebra of the multivariate normal block."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcp._arrays import is_on_host, scan, xp
from jaxcp._fields import is_distribution, is_traced
from jaxcp._numerics import log, log_rising

_CACHED_NUMBERS = 50_000  # NumPy updates this many at a time, so that they stay in the cache.


class Scatter(NamedTuple):
    """A number of rows, their mean, and the sum of the outer products of their deviations."""

    count: Float[Array, ""]  # type: ignore[assignment]
    mean: Float[Array, " d"]
    squares: Float[Array, "d d"]

    def merge(self, other: "Scatter") -> "Scatter":
        count, gap = self.count + other.count, other.mean - self.mean
        share = (other.count / xp.where(count > 0, count, 1))[..., None]
        pull = self.count[..., None] * share * gap
        squares = self.squares + other.squares + pull[..., None] * gap[..., None, :]
        return Scatter(count, self.mean + share * gap, squares)


class InverseWishart(NamedTuple):
    """covariance ~ InverseWishart(df, scale), and mean - loc ~ N(shift, covariance / kappa)."""

    kappa: Float[Array, ""]
    shift: Float[Array, " d"]
    df: Float[Array, ""]
    scale: Float[Array, "d d"]


def log_determinant(root: Float[Array, "... d d"]) -> Float[Array, "..."]:
    """That of the matrix with this Cholesky factor."""
    return 2 * xp.log(xp.diagonal(root, axis1=-2, axis2=-1)).sum(-1)


def inverse_triangle(lower: Float[Array, "... d d"]) -> Float[Array, "... d d"]:
    if is_on_host():
        return xp.linalg.inv(lower)
    identity = jnp.broadcast_to(jnp.eye(lower.shape[-1], dtype=lower.dtype), lower.shape)
    return jax.lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)


def grown_log_densities(
    laws: InverseWishart, rows: Float[Array, "ends d"], is_taken: Bool[Array, "ends starts"]
) -> Float[Array, "ends starts"]:
    """The running log density of the rows that each of a stack of laws takes in.

    It is a sum of Student's t predictive densities. A square root of the inverse scale follows
    each row by a rank-one update, which cannot lose positive definiteness.
    """
    d, starts = rows.shape[1], is_taken.shape[1]
    if is_on_host() and starts > (most := max(_CACHED_NUMBERS // d**2, 16)):
        groups = (slice(first, first + most) for first in range(0, starts, most))
        parts = (
            (InverseWishart(*(leaf[g] for leaf in laws)), rows, is_taken[:, g]) for g in groups
        )
        return xp.hstack([grown_log_densities(*part) for part in parts])

    earlier = xp.cumsum(is_taken, 0) - is_taken
    kappa, df = laws.kappa + earlier, laws.df + earlier
    step, damping = is_taken / (kappa + 1), xp.sqrt(is_taken * kappa / (kappa + 1))

    def take(state: tuple[Array, Array], end: Array) -> tuple[tuple[Array, Array], Array]:
        shift, whitener = state  # with the starts on the last axis
        gap = rows[end][:, None] - shift
        white = _contract(whitener, gap * damping[end], 1)
        growth = 1 + (white**2).sum(0)
        shrunk = white / (growth + xp.sqrt(growth))
        whitener -= shrunk[:, None] * _contract(whitener, white, 0)
        return (shift + gap * step[end], whitener), growth

    root = xp.linalg.cholesky(laws.scale)
    state = laws.shift.T.copy(), xp.moveaxis(inverse_triangle(root), 0, -1).copy()
    log_growth = log(scan(take, state, xp.arange(len(rows)))[1])
    log_det = log_determinant(root) + xp.cumsum(log_growth, 0)
    constant = log_rising((df + 1 - d) / 2, d / 2) - d / 2 * log(math.pi * (1 + 1 / kappa))
    return xp.cumsum(xp.where(is_taken, constant - (log_det + df * log_growth) / 2, 0), 0)


def _contract(matrices: Float[Array, "d d s"], vectors: Float[Array, "d s"], axis: int) -> Array:
    if is_on_host():
        return xp.einsum("ijs,js->is" if axis else "ijs,is->js", matrices, vectors)
    return (matrices * jnp.expand_dims(vectors, 1 - axis)).sum(axis)


def checked_parameters(
    loc: Any, scale: Any, names: Sequence[str] | None
) -> tuple[Any, Any, tuple[str, ...]]:
    """`loc` as a vector, `scale` as a matrix, and a name for each column."""
    if is_distribution(loc) or is_distribution(scale):
        raise TypeError("MultivariateNormal can infer kappa and df, but not loc or scale")
    arrays: Any = jnp if is_traced(loc, scale) else np
    loc, scale = arrays.asarray(loc, float), arrays.asarray(scale, float)
    sizes = {*loc.shape, *scale.shape, *(() if names is None else [len(names)])}
    if len(sizes) != 1 or loc.ndim > 1 or scale.ndim > 2:
        raise ValueError(
            "MultivariateNormal: loc, scale and names must agree on the number of columns, and at "
            f"least one must give it; got loc of shape {loc.shape}, scale of shape {scale.shape} "
            f"and {'no' if names is None else len(names)} names"
        )
    (d,) = sizes
    names = tuple(map(str, range(d) if names is None else names))
    if len(set(names)) < d:
        raise ValueError(f"MultivariateNormal: names must differ, got {names}")
    loc, scale = loc * np.ones(d), scale if scale.ndim == 2 else scale * np.eye(d)
    if arrays is np:
        if not np.isfinite(loc).all():
            raise ValueError(f"MultivariateNormal: loc must be finite, got {loc}")
        if not _is_positive_definite(scale):
            raise ValueError("MultivariateNormal: scale must be symmetric and positive definite")
    return loc, (scale + scale.T) / 2, names


def _is_positive_definite(matrix: np.ndarray) -> bool:
    if not np.isfinite(matrix).all() or (np.diag(matrix) <= 0).any():
        return False
    unit = np.diag(matrix) ** -0.5  # so that the columns' units do not matter
    scaled = matrix * unit * unit[:, None]
    return np.allclose(scaled, scaled.T, atol=1e-6) and np.linalg.eigvalsh(scaled)[0] > 1e-14
