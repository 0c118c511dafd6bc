"""Monteiro, Assunção and Loschi's models, whose parameters drift within a block."""

from typing import Any, ClassVar

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from jaxcp._fields import (
    POSITIVE,
    Hyperparameter,
    hyperparameter,
    is_distribution,
    require_arguments,
    require_one_column,
)
from jaxcp._fields._unknowns import Unknowns, unshared
from jaxcp._numerics import as_float
from jaxcp._samplers._monteiro._counts import Level
from jaxcp._samplers._monteiro._sampler import CountSampler
from jaxcp.blocks import Poisson, RandomWalk
from jaxcp.blocks._walk_paths import FLAT_LEVEL_NOTE
from jaxcp.mcmc import SampledModel
from jaxcp.mcmc._defaults import default_moves
from jaxcp.mcmc._inferred import Preset
from jaxcp.priors import Prior, Yao
from jaxcp.priors._clusters import Clusters

_HIGHEST_FLOOR = 1e-10


class MonteiroNormal(Preset, Clusters):
    """What `monteiro_normal` returns."""

    _paper_names: ClassVar = {"noise_precision": "tau_y", "step_precision": "tau_mu"}

    def _as_call(self) -> tuple[str, dict[str, Any], str]:
        walk = self.block
        if type(walk) is not RandomWalk:
            return super()._as_call()
        level = None if walk.prior_variance is None else (walk.loc, walk.prior_variance)
        arguments = {"tau_mu": walk.step_precision, "tau_y": walk.noise_precision}
        return "models.monteiro_normal", arguments | {"p": self.prior, "level": level}, ""


class MonteiroPoisson(SampledModel, Clusters):
    """What `monteiro_poisson` returns."""

    prior: Prior
    _level: Level
    tau_mu: Hyperparameter = hyperparameter(POSITIVE)

    def sampler(self, y: Float[Array, " n"]) -> CountSampler:
        moves = default_moves(len(y), self.prior, shifts=0.5)
        return CountSampler(self.prior, self._level, self.tau_mu, as_float(y), moves)

    def check_data(self, y: Float[np.ndarray, " n"]) -> None:
        require_one_column("monteiro_poisson", y)
        Unknowns(self).check()
        Poisson(1, 1).check_data(y)

    def notes(self, y: Float[np.ndarray, " n"]) -> list[str]:
        if not self._level.is_flat:
            return []
        zeros = (
            "The series has zeros. How readily they form blocks of their own depends on epsilon, "
            "the floor on the rate. A proper `level` prior avoids that."
        )
        return [FLAT_LEVEL_NOTE, zeros] if (y == 0).any() else [FLAT_LEVEL_NOTE]

    def _as_call(self) -> tuple[str, dict[str, Any], str]:
        level = None if self._level.is_flat else self._level.pseudo_data
        epsilon = float(f"{np.exp(self._level.log_floor):.12g}")
        arguments = {"tau_mu": self.tau_mu, "p": self.prior, "level": level, "epsilon": epsilon}
        return "models.monteiro_poisson", arguments, ""


def _prior(p: Hyperparameter | Prior, default: dist.Beta) -> Prior:
    return unshared(p if isinstance(p, Prior) else Yao(default if p is None else p))


def _pair(preset: str, level: Any, names: str) -> tuple[Any, Any]:
    if not (isinstance(level, tuple | list) and len(level) == 2):
        raise TypeError(f"{preset}: level must be None or a pair ({names}), got {level!r}")
    return level[0], level[1]


def monteiro_normal(
    tau_mu: Hyperparameter = None,
    tau_y: Hyperparameter = None,
    p: Hyperparameter | Prior = None,
    *,
    level: tuple[Hyperparameter, Hyperparameter] | None = None,
) -> MonteiroNormal:
    """y_t ~ N(μ_t, 1/τ_y), where μ follows a random walk within a block, with steps N(0, 1/τ_μ).

    The source is Monteiro, Assunção and Loschi, "Product partition models with correlated
    parameters" (2011). The defaults are those of its electricity study, and suit data on that
    scale.

    Args:
        tau_mu: The precision of a step. By default, Gamma(10, rate 1).
        tau_y: The precision of the noise. By default, Gamma(1, rate 1).
        p: The probability of a change, or a whole prior on partitions. It is one less the paper's
            p, so the default of Beta(1, 5) is their Beta(5, 1).
        level: The mean and variance of a normal prior on each block's first μ. By default that is
            flat, as in the paper, and the results then depend on the data's units.

    Returns:
        A `ProductPartition`, whose methods also give the paper's results on clusters.

    Raises:
        ValueError: If a number is out of range.
        TypeError: If `level` is not a pair.

    >>> from jaxcp import models
    >>> mean, variance = models.monteiro_normal().num_clusters_moments(132)
    >>> round(float(mean), 1)
    22.8
    """
    tau_mu = dist.Gamma(10.0, 1.0) if tau_mu is None else tau_mu
    tau_y = dist.Gamma(1.0, 1.0) if tau_y is None else tau_y
    require_arguments("monteiro_normal", positive={"tau_mu": tau_mu, "tau_y": tau_y})
    proper = () if level is None else _pair("monteiro_normal", level, "mean, variance")
    return MonteiroNormal(RandomWalk(tau_y, tau_mu, *proper), _prior(p, dist.Beta(1.0, 5.0)))


def monteiro_poisson(
    tau_mu: Hyperparameter = None,
    p: Hyperparameter | Prior = None,
    *,
    level: tuple[float, float] | None = None,
    epsilon: float = 1e-30,
) -> MonteiroPoisson:
    """y_t ~ Poisson(exp μ_t), where μ follows a random walk within a block, with steps N(0, 1/τ_μ).

    The source is that of `monteiro_normal`, and the defaults are those of its simulations.

    Args:
        tau_mu: The precision of a step. By default, Gamma(20,000, rate 10).
        p: The probability of a change, which is one less the paper's p, or a whole prior on
            partitions. By default, Beta(1, 1).
        level: The shape and rate of a gamma prior on each block's first rate. By default its log
            is flat, as in the paper.
        epsilon: The floor on that rate under the flat prior, at most 1e-10.

    Returns:
        A model for MCMC, whose methods also give the paper's results on clusters.

    Raises:
        ValueError: If a number is out of range.
        TypeError: If `level` is not a pair of numbers.
    """
    require_arguments("monteiro_poisson", positive={"epsilon": epsilon})
    if is_distribution(epsilon) or epsilon > _HIGHEST_FLOOR:
        raise ValueError(f"monteiro_poisson: epsilon must be at most 1e-10, got {epsilon}")
    shape = rate = None
    if level is not None:
        shape, rate = _pair("monteiro_poisson", level, "shape, rate")
        if is_distribution(shape) or is_distribution(rate):
            raise TypeError("monteiro_poisson: level must hold two numbers")
        require_arguments("monteiro_poisson", positive={"shape": shape, "rate": rate})
        shape, rate = shape * 1.0, rate * 1.0
    tau_mu = dist.Gamma(20_000.0, 10.0) if tau_mu is None else tau_mu
    prior = _prior(p, dist.Beta(1.0, 1.0))
    return MonteiroPoisson(prior, Level(shape, rate, float(np.log(epsilon))), tau_mu)
