"""The regimes of Ko, Chong and Ghosh's three models, with their conjugate Gibbs updates."""

import abc
from typing import Any, ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jaxtyping import Array, Bool, Float

from jaxcp import _random
from jaxcp._fields import is_distribution
from jaxcp._numerics import as_float, log, made_finite
from jaxcp.blocks import Block, NormalMean, Poisson
from jaxcp.blocks._base import Parameters
from jaxcp.mcmc._metropolis import normals
from jaxcp.mcmc._segments import per_block, total

# The next partition, the moves' shares of accepted proposals, and the paths.
Moved: TypeAlias = tuple[Bool[Array, " n"], Float[Array, "..."], Parameters]


class Regimes(eqx.Module):
    """A family of regimes. `paths` holds each regime parameter at each time, and `shared` holds
    the hyperparameters that tie the regimes together.
    """

    level: ClassVar[str | None] = None

    @abc.abstractmethod
    def start(self, y: Float[Array, " n"]) -> tuple[Parameters, Parameters]:
        """Rough `paths` and `shared`."""

    @abc.abstractmethod
    def block(self, shared: Parameters) -> Block:
        """One regime with its parameters integrated out."""

    @abc.abstractmethod
    def log_density(self, row: Array, parameters: Parameters, shared: Parameters) -> Array:
        """log p(y_t | a regime's parameters), less terms that all regimes share."""

    @abc.abstractmethod
    def preset(self) -> tuple[str, dict[str, Any]]:
        """The function in `jaxcp.models` that gives these regimes, and its arguments."""

    def rows(self, y: Float[Array, " n"]) -> Float[Array, "n ..."]:
        """What `log_density` takes at each time."""
        return y

    def move(
        self, key: PRNGKey, moves: Any, y: Array, cuts: Array, paths: Parameters, shared: Parameters
    ) -> Moved:
        """Update the partition by `moves(key, block, series, partition)`, with `paths` to match."""
        cuts, shares = moves(key, self.block(shared), y, cuts)
        return cuts, shares, paths

    @abc.abstractmethod
    def update(
        self, key: PRNGKey, y: Array, cuts: Array, paths: Parameters, shared: Parameters
    ) -> tuple[Parameters, Parameters]:
        """Draw `paths`, then `shared`, given the partition."""

    def check_data(self, y: Float[np.ndarray, " n"]) -> None:
        """Raise `ValueError` if the regimes cannot have produced y."""

    def notes(self, y: Float[np.ndarray, " n"]) -> list[str]:
        return []


class InverseGamma(NamedTuple):
    shape: Any
    scale: Any

    def draw(self, key: PRNGKey, count: Array, squares: Array) -> Array:
        """A posterior draw of a variance, given so many squared deviations."""
        return (self.scale + squares / 2) / _random.gamma(key, self.shape + count / 2)


def draw_hierarchy(
    key: PRNGKey, prior: InverseGamma, path: Array, cuts: Array, spread: Array
) -> tuple[Array, Array]:
    """Their (A-3): μ and then v², where the regimes' values of `path` are N(μ, v²)."""
    centre_key, spread_key = jax.random.split(key)
    opens = jnp.append(True, cuts[1:])
    count = as_float(opens.sum())
    centre = total(jnp.where(opens, path, 0)) / count
    centre += jnp.sqrt(spread / count) * normals(centre_key, ())
    return centre, prior.draw(spread_key, count, total(jnp.where(opens, (path - centre) ** 2, 0)))


def total_variance(y: Array) -> Array:
    variance = jnp.nanvar(y)
    return jnp.where(variance > 0, variance, 1)


class NormalRegimes(Regimes):
    """mean ~ N(mu, v2), with mu flat. The variance is known, or has an `InverseGamma` prior."""

    spread: InverseGamma
    variance: Any

    level: ClassVar = "mean"

    def preset(self) -> tuple[str, dict[str, Any]]:
        is_known = not isinstance(self.variance, InverseGamma)
        noise = (
            {"variance": self.variance} if is_known else dict(zip("cd", self.variance, strict=True))
        )
        return "dphmm_normal", {"a": self.spread.shape, "b": self.spread.scale} | noise

    def start(self, y: Array) -> tuple[Parameters, Parameters]:
        shared = {"mu": jnp.nanmean(y), "v2": total_variance(y)}
        if isinstance(self.variance, InverseGamma):
            shared["variance"] = shared["v2"]
        return {"mean": jnp.full(len(y), shared["mu"])}, shared

    def block(self, shared: Parameters) -> NormalMean:
        return NormalMean(shared["mu"], shared["v2"], shared.get("variance", self.variance))

    def log_density(self, row: Array, parameters: Parameters, shared: Parameters) -> Array:
        return -0.5 * (row - parameters["mean"]) ** 2 / shared.get("variance", self.variance)

    def update(
        self, key: PRNGKey, y: Array, cuts: Array, paths: Parameters, shared: Parameters
    ) -> tuple[Parameters, Parameters]:
        keys, block = jax.random.split(key, 3), self.block(shared)

        def draw(stats: Any, start: Array) -> Array:
            noise = normals(jax.random.fold_in(keys[0], start), ())
            return block.estimates(stats)["mean"] + noise * block._posterior_variance(stats) ** 0.5

        mean = per_block(draw, block, block.statistics(y), cuts)
        mu, v2 = draw_hierarchy(keys[1], self.spread, mean, cuts, shared["v2"])
        shared = {"mu": mu, "v2": v2}
        if isinstance(self.variance, InverseGamma):
            count, squares = (~jnp.isnan(y)).sum(), total(made_finite(y - mean) ** 2)
            shared["variance"] = self.variance.draw(keys[2], count, squares)
        return {"mean": mean}, shared


class PoissonRegimes(Regimes):
    """Independent rates with one gamma prior."""

    counts: Poisson

    level: ClassVar = "rate"

    def preset(self) -> tuple[str, dict[str, Any]]:
        return "dphmm_poisson", {"shape": self.counts.shape, "rate": self.counts.rate}

    def start(self, y: Array) -> tuple[Parameters, Parameters]:
        return {"rate": jnp.full(len(y), as_float(self.counts.shape / self.counts.rate))}, {}

    def block(self, shared: Parameters) -> Poisson:
        return self.counts

    def log_density(self, row: Array, parameters: Parameters, shared: Parameters) -> Array:
        return row * log(parameters["rate"]) - parameters["rate"]

    def update(
        self, key: PRNGKey, y: Array, cuts: Array, paths: Parameters, shared: Parameters
    ) -> tuple[Parameters, Parameters]:
        def draw(stats: Any, start: Array) -> Array:
            shape, rate = self.counts._posterior(stats)
            return _random.gamma(jax.random.fold_in(key, start), shape) / rate

        return {"rate": per_block(draw, self.counts, self.counts.statistics(y), cuts)}, shared

    def check_data(self, y: Float[np.ndarray, " n"]) -> None:
        self.counts.check_data(y)


def regimes_of(block: Any) -> Regimes:
    """Those of a `Poisson`, or of a `NormalMean` whose distributions are the paper's."""
    if isinstance(block, Poisson):
        return PoissonRegimes(block)
    spread, variance = (
        InverseGamma(law.concentration, law.rate) if is_distribution(law) else law
        for law in (block.prior_variance, block.variance)
    )
    return NormalRegimes(spread, variance)
