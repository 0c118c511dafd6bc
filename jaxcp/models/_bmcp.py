"""Pedroso, Loschi and Quintana's model, in which a normal mean and variance change separately."""

from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jaxtyping import Array, Bool, Float

from jaxcp._fields import (
    POSITIVE,
    hyperparameter,
    is_distribution,
    location,
    replaced,
    require_arguments,
    require_one_column,
)
from jaxcp._multipartition import Multipartition, Paths, prior_values, without
from jaxcp._samplers._conditionals import Coefficient, Variance, normal_log_density, rough_variance
from jaxcp.blocks import Block
from jaxcp.blocks._moments import variance_notes
from jaxcp.partition import block_starts
from jaxcp.priors import BetaYao, Prior, Yao


def partition_priors(preset: str, p: Any, names: tuple[str, ...]) -> dict[str, Prior]:
    """A prior for each name, from a probability, a prior or None, or a dict of those by name."""
    given = p if isinstance(p, Mapping) else dict.fromkeys(names, p)
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"{preset}: p names {unknown[0]!r}, but the parameters are {names}")

    def prior(value: Any) -> Prior:
        if value is None:
            return BetaYao(1, 1)
        if not is_distribution(value):
            return value if isinstance(value, Prior) else Yao(value)
        if type(value).__name__ != "Beta":
            raise TypeError(f"{preset}: a distribution for p must be a Beta, got {value!r}")
        return BetaYao(value.concentration1, value.concentration0)

    return {name: prior(given.get(name)) for name in names}


class NormalMultipartition(Multipartition):
    """What models share whose noise has a variance ~ InvGamma(d/2, a/2) in each of its blocks."""

    a: float = hyperparameter(POSITIVE)
    d: float = hyperparameter(POSITIVE)
    _variance: Variance | None = eqx.field(default=None, repr=False, kw_only=True)

    @property
    def names(self) -> tuple[str, ...]:
        return (*sorted(self.priors.keys() - {"variance"}), "variance")

    def tabulated(self, n: int) -> Self:
        return replaced(self, _variance=Variance.of(self.d / 2, self.a / 2, n))

    def _variance_block(self, n: int) -> Variance:
        return self._variance or Variance.of(self.d / 2, self.a / 2, n)

    def sample_series(self, key: PRNGKey, paths: Paths) -> Float[Array, " n"]:
        noise = jax.random.normal(key, paths["variance"].shape)
        return self.report(paths)["mean"] + jnp.sqrt(paths["variance"]) * noise

    def log_density(self, partitions: dict[str, Array], paths: Paths, y: Array) -> Float[Array, ""]:
        """log p(paths, y | partitions), which `jaxcp.gibbs.observe` adds to a NumPyro model."""
        is_seen, mean = ~jnp.isnan(y), self.report(paths)["mean"]
        fits = normal_log_density(jnp.where(is_seen, y, 0), mean, paths["variance"])
        total = jnp.where(is_seen, fits, 0).sum()
        for name in self.names:
            block: Any = self.conditional(name, y, without(paths, name))[0]
            total += jnp.where(
                partitions[name].at[0].set(True), block.log_prior(paths[name]), 0
            ).sum()
        return total

    def notes(self, y: Float[np.ndarray, " n"]) -> list[str]:
        return variance_notes(self.d / 2, y)


class BMCP(NormalMultipartition):
    """What `bmcp` returns."""

    mu0: float = location()
    var0: float = hyperparameter(POSITIVE)

    def conditional(self, name: str, y: Float[Array, " n"], paths: Paths) -> tuple[Block, Array]:
        if name == "mean":
            return Coefficient(self.mu0, self.var0), Coefficient.rows(y, 1 / paths["variance"])
        return self._variance_block(len(y)), y - paths["mean"]

    def start(self, y: Float[Array, " n"]) -> dict[str, Any]:
        return {"mean": self.mu0, "variance": rough_variance(y, self.d / 2, self.a / 2)}

    def check_data(self, y: Float[np.ndarray, " n"]) -> None:
        require_one_column("bmcp", y)

    def simulate(self, key: PRNGKey, n: int) -> Float[Array, " n"]:
        """Draw both partitions, their parameters, and a series of length n."""
        keys = jax.random.split(key, 4)
        starts = jax.tree.map(block_starts, self.sample_partitions(keys[0], n))
        means = self.mu0 + jnp.sqrt(self.var0) * jax.random.normal(keys[1], (n,))
        variances = self.a / 2 / jax.random.gamma(keys[2], self.d / 2, (n,))
        noise = jnp.sqrt(variances[starts["variance"]]) * jax.random.normal(keys[3], (n,))
        return means[starts["mean"]] + noise

    def sample_future(
        self, key: PRNGKey, y: Float[Array, " n"], draw: tuple, horizon: int
    ) -> tuple[Float[Array, " horizon"], Bool[Array, " horizon"]]:
        """Carry one posterior draw on: the next values, and whether either parameter changes."""
        from jaxcp.online._forecast import future_changes  # A fit does without the filter.

        (partitions, paths, _), n, opens = draw, jnp.int32(len(y)), {}
        value_key, *keys = jax.random.split(key, 3)
        for name, own_key in zip(self.names, keys, strict=True):
            length, count = n - block_starts(partitions[name])[-1], partitions[name].sum()
            opens[name] = future_changes(own_key, self.priors[name], length, count, n, horizon)
        return self._future_given(value_key, y, paths, opens), opens["mean"] | opens["variance"]

    def _future_given(self, key: PRNGKey, y: Array, paths: Paths, opens: dict[str, Array]) -> Array:
        last, future = {name: paths[name][-1:] for name in self.names}, {}
        series_key, *keys = jax.random.split(key, 3)
        for name, own_key in zip(self.names, keys, strict=True):
            block, cuts = self.conditional(name, y[-1:], last)[0], opens[name]
            fresh = prior_values(own_key, block, len(cuts))[block_starts(cuts)]
            future[name] = jnp.where(cuts.cumsum() > 0, fresh, last[name])
        return self.sample_series(series_key, future)

    def _as_call(self) -> tuple[str, dict[str, Any], str]:
        numbers = {name: getattr(self, name) for name in ("mu0", "var0", "a", "d")}
        return "models.bmcp", numbers | {"p": self.priors}, ""


def bmcp(mu0: float, var0: float, a: float, d: float, p: Any = None) -> BMCP:
    """A normal series whose mean and variance each have a partition of their own.

    y_t ~ N(μ_t, σ²_t). In each block of the mean's partition, μ ~ N(mu0, var0). In each block of
    the variance's, σ² ~ InvGamma(shape d/2, scale a/2). The source is Pedroso, Loschi and
    Quintana, "Multipartition model for multiple change point identification" (2021).

    Args:
        mu0: The prior mean of each block's mean.
        var0: Its prior variance.
        a: Twice the scale of the variance's prior.
        d: Twice the shape of the variance's prior.
        p: The probability of a change: a number, a NumPyro `Beta` or a whole prior on partitions,
            or a dict of those for "mean" and "variance". By default each is Beta(1, 1).

    Returns:
        A `Multipartition`, with the parameters "mean" and "variance".

    Raises:
        ValueError: If a number is out of range, or `p` names another parameter.
        TypeError: If `p` is a distribution other than a Beta.

    >>> from jaxcp import models, priors
    >>> models.bmcp(0, 100, 0.1, 2.1, p={"variance": priors.Yao(0.01)}).priors
    {'mean': priors.BetaYao(a=1, b=1), 'variance': priors.Yao(p=0.01)}
    """
    require_arguments("bmcp", finite={"mu0": mu0}, positive={"var0": var0, "a": a, "d": d})
    return BMCP(partition_priors("bmcp", p, ("mean", "variance")), a=a, d=d, mu0=mu0, var0=var0)
