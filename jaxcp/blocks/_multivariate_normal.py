"""Rows of a table whose means and covariance change together."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
from chex import PRNGKey
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcp._arrays import draw_gamma, draw_normal, host_capable, matmul, on_host, split_key, xp
from jaxcp._fields import (
    POSITIVE,
    REAL,
    Hyperparameter,
    Support,
    hyperparameter,
    location,
    replaced,
)
from jaxcp._numerics import as_float, log_rising
from jaxcp.blocks._base import Block, Parameters, Time
from jaxcp.blocks._columns import table_order
from jaxcp.blocks._moments import variance_estimate
from jaxcp.blocks._wishart import (
    InverseWishart,
    Scatter,
    checked_parameters,
    grown_log_densities,
    inverse_triangle,
    log_determinant,
)

_MOST_COLUMNS_IN_PAIRS = 5


def _df_support(block: "MultivariateNormal", unsettled: object) -> Support:
    least = len(block.names) - 1
    return Support(f"above {least}, one less than the number of columns", float(least))


@host_capable
class MultivariateNormal(Block):
    """Rows y ~ N(mean, covariance), with the conjugate normal-inverse-Wishart prior.

    In each block, covariance ~ InverseWishart(df, scale) and mean ~ N(loc, covariance / kappa).
    For m rows of d columns, with κ' = kappa + m, ν' = df + m and Ψ' the posterior's scale, the
    marginal likelihood is

        π^(-md/2) (kappa / κ')^(d/2) Γ_d(ν'/2) / Γ_d(df/2) · |scale|^(df/2) / |Ψ'|^(ν'/2).

    The estimates are "a.mean" and "a.variance" for each column a. Up to five columns, they include
    "a.correlation_with_b" for each pair. A wider table has "a.mean_correlation" instead, the
    average correlation of a with the others; `covariance` gives the whole matrix. Correlations are
    those of the posterior mean of the covariance. A row with any value missing is left out whole.

    Args:
        loc: The prior mean of each column, or one number for all.
        kappa: How many rows the prior on the mean is worth.
        df: The degrees of freedom, above d - 1. The covariance has prior mean scale / (df - d - 1).
        scale: A positive definite matrix, its diagonal, or one number for the whole diagonal.
        names: The columns' names. By default they are "0", "1", and so on.

    Raises:
        ValueError: If the arguments do not fix one number of columns, or are out of range.

    >>> block = MultivariateNormal(0, 0.1, 4, 1, names=["x", "y"])
    >>> sorted(block.estimates(block.empty()))
    ['x.correlation_with_y', 'x.mean', 'x.variance', 'y.mean', 'y.variance']
    """

    loc: Float[Array, " d"] = location(axes=1)
    kappa: Hyperparameter = hyperparameter(POSITIVE)
    df: Hyperparameter = hyperparameter(_df_support)
    # No range for each entry keeps it positive definite, so it is not to be fitted.
    scale: Float[Array, "d d"] = hyperparameter(REAL, axes=2, is_data=True)
    names: tuple[str, ...] = eqx.field(static=True, default=())
    _is_arrayed: bool = eqx.field(static=True, default=False, repr=False)

    multivariate: ClassVar[bool] = True

    def __init__(
        self,
        loc: Float[ArrayLike, "*d"] | Sequence[float],
        kappa: Hyperparameter,
        df: Hyperparameter,
        scale: Float[ArrayLike, "..."] | Sequence[Any],
        names: Sequence[str] | None = None,
    ) -> None:
        self.loc, self.scale, self.names = checked_parameters(loc, scale, names)
        self.kappa, self.df = kappa, df

    @classmethod
    def scaled_to(cls, y: Float[ArrayLike, "n d"], names: Sequence[str] | None = None) -> Self:
        """A weak prior in the units of a table.

        Args:
            y: The table. Each column's noise is judged from its successive differences, which
                changes in level hardly disturb.
            names: The columns' names. By default they are the table's own, if it has any.

        Returns:
            A block centred on the columns' means, whose prior mean of the covariance is diagonal.

        Raises:
            ValueError: If y is not a table with at least two complete rows.
        """
        rows = np.asarray(y, float)
        if rows.ndim != 2 or len(rows := rows[np.isfinite(rows).all(1)]) < 2:
            raise ValueError("MultivariateNormal.scaled_to needs a table with two complete rows")
        varies = np.ptp(rows, axis=0) > 0
        noise = np.where(varies, (np.diff(rows, axis=0) ** 2).mean(0) / 2, 1)
        kappa = min(float(np.mean(noise / np.where(varies, rows.var(0), 1))), 1) / 4
        names = getattr(y, "columns", None) if names is None else names
        # With the least df, the prior expects nearly singular covariances. A wide table then pays
        # so much for a well-conditioned one that it is cut into blocks of a few rows.
        d = rows.shape[1]
        return cls(rows.mean(0), kappa, 2 * d + 2, (d + 1) * noise, names)

    @property
    def level(self) -> str | None:
        return None

    @property
    def observation_shape(self) -> tuple[int, ...]:
        return (len(self.names),)

    def _for_columns(self, names: Sequence[str]) -> Self:
        order = np.array(table_order(self.names, names))
        own = tuple(self.names[j] for j in order)
        return replaced(self, loc=self.loc[order], scale=self.scale[order][:, order], names=own)

    def _arrayed(self) -> Self:
        # A subclass may read the parameters by name.
        return replaced(self, _is_arrayed=type(self) is MultivariateNormal)

    def _by_name(self, arrays: Parameters) -> Parameters:
        return self._spread(arrays) if self._is_arrayed else arrays

    def _spread(self, arrays: Parameters) -> Parameters:
        named = {
            f"{column}.{name}": arrays[name][..., j]
            for j, column in enumerate(self.names)
            for name in ("mean", "variance", "mean_correlation")
            if name in arrays
        }
        if "correlations" in arrays:
            for k, (first, second) in enumerate(itertools.combinations(self.names, 2)):
                named[f"{first}.correlation_with_{second}"] = arrays["correlations"][..., k]
        return named

    def empty(self) -> Scatter:
        d = len(self.names)
        return Scatter(as_float(0), as_float(xp.zeros(d)), as_float(xp.zeros((d, d))))

    def single(self, y: Float[Array, " d"], t: Time) -> Scatter:
        self._require_columns(y.shape)
        gap = as_float(y - self.loc)
        ones = xp.ones_like(gap[..., 0])
        return Scatter(ones, gap, xp.zeros_like(gap, shape=(*gap.shape, len(self.names))))

    def merge(self, left: Scatter, right: Scatter) -> Scatter:
        return left.merge(right)

    def _posterior(self, stats: Scatter) -> InverseWishart:
        # The prior is worth `kappa` rows whose mean is `loc` and whose scatter is `scale`.
        prior = Scatter(as_float(self.kappa), self.empty().mean, as_float(self.scale))
        kappa, shift, scale = prior.merge(stats)
        return InverseWishart(kappa, shift, self.df + stats.count, scale)

    def log_marginal(self, stats: Scatter) -> Float[Array, ""]:
        d, count, posterior = len(self.names), stats.count, self._posterior(stats)
        halves = (as_float(self.df)[..., None] - xp.arange(d)) / 2
        return (
            log_rising(halves, count[..., None] / 2).sum(-1)
            - d / 2 * (count * math.log(math.pi) + xp.log1p(count / self.kappa))
            + self.df / 2 * log_determinant(xp.linalg.cholesky(as_float(self.scale)))
            - posterior.df / 2 * log_determinant(xp.linalg.cholesky(posterior.scale))
        )

    def _grown_log_marginals(
        self, before: Scatter, singles: Scatter, is_inside: Bool[Array, "ends starts"]
    ) -> Float[Array, "ends starts"]:
        """The log marginal of each of `before` as it takes in, one by one, the singles inside it.

        A block costs d² this way, and d³ through `merge` and `log_marginal`.
        """
        is_taken = is_inside & (singles.count[:, None] > 0)
        gains = grown_log_densities(self._posterior(before), singles.mean, is_taken)
        return self.log_marginal(before) + gains

    def _named(self, mean: Array, variance: Array, scale: Array) -> Parameters:
        """`scale` is any multiple of the covariance."""
        d, unit = len(self.names), xp.diagonal(scale, axis1=-2, axis2=-1) ** -0.5
        arrays = {"mean": self.loc + mean, "variance": variance}
        if d > _MOST_COLUMNS_IN_PAIRS:
            totals = unit * (scale * unit[..., None, :]).sum(-1)
            arrays["mean_correlation"] = (totals - 1) / (d - 1)
        elif d > 1:
            i, j = np.triu_indices(d, 1)
            arrays["correlations"] = scale[..., i, j] * unit[..., i] * unit[..., j]
        return arrays if self._is_arrayed else self._spread(arrays)

    def _divisor(self, posterior: InverseWishart) -> Array:
        """The estimate of the covariance is the posterior's scale over this."""
        return 1 / variance_estimate((posterior.df - len(self.names) + 1) / 2, as_float(0.5))

    def estimates(self, stats: Scatter) -> Parameters:
        posterior = self._posterior(stats)
        diagonal = xp.diagonal(posterior.scale, axis1=-2, axis2=-1)
        variance = diagonal / self._divisor(posterior)[..., None]
        return self._named(posterior.shift, variance, posterior.scale)

    def covariance(self, rows: Float[ArrayLike, "m d"]) -> Float[np.ndarray, "d d"]:
        """The posterior mean of the covariance of one block.

        Args:
            rows: The block's rows, such as `y[start:end]`.

        Returns:
            The matrix, in NumPy.
        """
        rows = np.asarray(rows, float)
        self._require_columns(rows.shape)
        gaps = rows[~np.isnan(rows).any(1)] - np.asarray(self.loc)
        mean = gaps.sum(0) / max(len(gaps), 1)
        with on_host():
            stats: Any = as_float(len(gaps)), mean, (gaps - mean).T @ (gaps - mean)
            posterior = self._posterior(Scatter(*stats))
            return np.asarray(posterior.scale / self._divisor(posterior))

    def sample_parameters(self, key: PRNGKey, stats: Scatter) -> Parameters:
        """Besides the estimates' names, "root" is a square root of the covariance."""
        d, (kappa, shift, df, scale) = len(self.names), self._posterior(stats)
        diagonal_key, below_key, mean_key = split_key(key, 3)
        # Bartlett's decomposition of the precision.
        squares = 2 * draw_gamma(diagonal_key, (df[..., None] - xp.arange(d)) / 2, shift)
        factor = xp.tril(draw_normal(below_key, scale), -1) + xp.eye(d) * squares[..., None] ** 0.5
        root = matmul(xp.linalg.cholesky(scale), inverse_triangle(factor).mT)
        noise = (root * draw_normal(mean_key, shift)[..., None, :]).sum(-1)
        mean = shift + noise / xp.sqrt(kappa)[..., None]
        return self._named(mean, (root**2).sum(-1), matmul(root, root.mT)) | {"root": root}

    def at_time(self, parameters: Parameters, t: Time) -> Parameters:
        return {name: value for name, value in parameters.items() if name != "root"}

    def sample_observation(self, key: PRNGKey, parameters: Parameters, t: Time) -> Array:
        if (mean := parameters.get("mean")) is None:
            mean = xp.stack([parameters[f"{column}.mean"] for column in self.names], -1)
        noise = draw_normal(key, mean, xp.asarray(t)[..., None])
        return mean + (parameters["root"] * noise[..., None, :]).sum(-1)

    def _require_columns(self, shape: tuple[int, ...]) -> None:
        if shape[-1:] != self.observation_shape:
            raise ValueError(
                f"MultivariateNormal has {len(self.names)} columns, "
                f"but the data have {shape[-1] if shape else 1}"
            )

    def check_data(self, y: Float[np.ndarray, "n d"]) -> None:
        if y.ndim != 2:
            raise ValueError("MultivariateNormal needs a table. For one column, use Normal")
        self._require_columns(y.shape)
        if np.isnan(y).any(1).all():
            raise ValueError(
                "MultivariateNormal uses only complete rows, and there are none. "
                "blocks.Columns uses every value"
            )

    def notes(self, y: Float[np.ndarray, "n d"]) -> list[str]:
        missing, notes = np.isnan(y), []
        if partial := int((missing.any(1) & ~missing.all(1)).sum()):
            notes.append(
                f"Rows with a value missing ({partial} of {len(y)}) are left out whole, since the "
                "covariance integrates out only over complete rows."
            )
        fewest = 0 if missing.any() else 1
        if isinstance(self.df, float) and self.df + fewest <= len(self.names) + 1:
            notes.append(
                f"With df {self.df:g} the variances of the shortest blocks have infinite posterior "
                "means, so the variance estimates use their posterior modes."
            )
        return notes
