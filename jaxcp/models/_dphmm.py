"""Ko, Chong and Ghosh's Dirichlet process hidden Markov models."""

import dataclasses
from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np
import numpyro.distributions as dist
from jaxtyping import ArrayLike, Float

from jaxcp._fields import Hyperparameter, is_distribution, require_arguments, require_count
from jaxcp._programs import float64_scope
from jaxcp._samplers._dphmm._autoregression import AutoregressiveRegimes
from jaxcp._samplers._dphmm._model import SampledDPHMM, regime_probabilities
from jaxcp._samplers._dphmm._regimes import InverseGamma, regimes_of
from jaxcp.blocks import NormalMean, Poisson
from jaxcp.mcmc._inferred import Preset
from jaxcp.models._chib import chib
from jaxcp.priors import Chib, DirichletHMM


class DPHMM(Preset):
    """A Dirichlet hidden Markov model whose regimes integrate out."""

    _paper_names: ClassVar = {"loc": "mu", "prior_variance": "v2"}

    regime_probabilities = staticmethod(regime_probabilities)

    def sampled(self) -> SampledDPHMM:  # type: ignore[override]
        """The model for `jaxcp.mcmc.run`, which is pure whatever is inferred."""
        return SampledDPHMM(regimes_of(self.block), self.prior)

    def delete_only(self, initial_regimes: int = 10) -> SampledDPHMM:
        """The paper's own procedure, which is NOT a posterior sampler: it never adds a change."""
        return self.sampled().delete_only(initial_regimes)

    def bayes_factors(
        self, y: Float[ArrayLike, " n"], counts: Iterable[int] = (1, 2, 3), b: float = 0.1
    ) -> Float[np.ndarray, "counts counts"]:
        """Entry (i, j) is the Bayes factor for `chib` with `counts[i]` changes over `counts[j]`.

        Each evidence comes from quadrature over the exact engine. This runs on the host.

        Args:
            y: The series.
            counts: The numbers of changes to compare.
            b: As for `chib`.

        Returns:
            The matrix of Bayes factors.
        """
        from jaxcp._quadrature._evidence import integrated_evidence

        y = np.asarray(y, float)
        with float64_scope():
            rivals = (chib(self, count, len(y), b=b) for count in counts)
            evidence = np.array([integrated_evidence(rival, y) for rival in rivals])
        return np.exp(evidence[:, None] - evidence)

    def _as_call(self) -> tuple[str, dict[str, Any], str]:
        is_papers = isinstance(self.prior, DirichletHMM | Chib) and not self.prior._is_conditioned
        if not (is_papers and isinstance(self.block, Poisson | NormalMean)):
            return super()._as_call()
        name, arguments, _ = self.sampled()._as_call()
        if isinstance(self.prior, Chib):
            arguments["model"] = DPHMM(self.block, DirichletHMM(1, 1))
        return name, arguments, ""


def _numbers(preset: str, **arguments: Any) -> None:
    for name, value in arguments.items():
        if is_distribution(value):
            raise TypeError(f"{preset}: {name} must be a number; only alpha and beta take priors")
    require_arguments(preset, positive=arguments)


def _chain(alpha: Hyperparameter, beta: Hyperparameter) -> DirichletHMM:
    return DirichletHMM(*(dist.Gamma(1.0, 1.0) if x is None else x for x in (alpha, beta)))


def _updated(model: DPHMM, update: str) -> DPHMM | SampledDPHMM:
    return model if update == "metropolis" else dataclasses.replace(model.sampled(), _update=update)


def dphmm_normal(
    a: float = 1.0,
    b: float = 1.0,
    c: float = 1.0,
    d: float = 1.0,
    *,
    variance: float | None = None,
    alpha: Hyperparameter = None,
    beta: Hyperparameter = None,
    update: str = "metropolis",
) -> DPHMM | SampledDPHMM:
    """y ~ N(θ_i, σ²) in regime i, with θ_i ~ N(μ, v²), μ flat and v² ~ InvGamma(a, b).

    A regime that has stayed m times stays again with probability (m + α) / (m + α + β). The source
    is Ko, Chong and Ghosh, "Dirichlet Process Hidden Markov Multiple Change-point Model" (2015).

    Args:
        a: The shape of the prior on v².
        b: Its scale.
        c: σ² ~ InvGamma(c, d), unless it is known.
        d: See `c`.
        variance: σ², if it is known.
        alpha: The tendency to stay: a number or a distribution. By default, Gamma(1, 1).
        beta: The tendency to leave, likewise.
        update: "metropolis" infers alpha and beta. "map" maximises them at every iteration.

    Returns:
        A `ProductPartition`, or with `update="map"` a model for MCMC.

    Raises:
        ValueError: If a number is out of range, or `update` is unknown.
        TypeError: If any argument but `alpha` and `beta` is a distribution.

    >>> from jaxcp import models
    >>> models.dphmm_normal(variance=3, alpha=3, beta=2).prior
    priors.DirichletHMM(alpha=3, beta=2)
    """
    _numbers("dphmm_normal", a=a, b=b, c=c, d=d, variance=1 if variance is None else variance)
    flat = dist.ImproperUniform(dist.constraints.real, (), ())
    noise = dist.InverseGamma(c * 1.0, d * 1.0) if variance is None else variance
    block = NormalMean(flat, dist.InverseGamma(a * 1.0, b * 1.0), noise)
    return _updated(DPHMM(block, _chain(alpha, beta)), update)


def dphmm_poisson(
    shape: float = 2.0,
    rate: float = 1.0,
    *,
    alpha: Hyperparameter = None,
    beta: Hyperparameter = None,
    update: str = "metropolis",
) -> DPHMM | SampledDPHMM:
    """y ~ Poisson(λ_i) in regime i, under the chain of regimes of `dphmm_normal`.

    Args:
        shape: Each λ_i is Gamma(shape, rate).
        rate: See `shape`.
        alpha: As for `dphmm_normal`.
        beta: As for `dphmm_normal`.
        update: As for `dphmm_normal`.

    Returns:
        A `ProductPartition`, or with `update="map"` a model for MCMC.

    Raises:
        ValueError: If a number is out of range, or `update` is unknown.
        TypeError: If `shape` or `rate` is a distribution.
    """
    _numbers("dphmm_poisson", shape=shape, rate=rate)
    return _updated(DPHMM(Poisson(shape, rate), _chain(alpha, beta)), update)


def dphmm_ar(
    lags: int = 2,
    a: float = 1.0,
    b: float = 1.0,
    c: float = 1.0,
    d: float = 1.0,
    *,
    intercept_b: float | None = None,
    alpha: Hyperparameter = None,
    beta: Hyperparameter = None,
    update: str = "metropolis",
) -> SampledDPHMM:
    """An autoregression with an intercept, coefficients and a variance for each regime.

    The chain of regimes is that of `dphmm_normal`. Across regimes, coefficient j is N(μ_j, v_j²),
    with μ_j flat.

    Args:
        lags: The order of the autoregression.
        a: Each v_j² is InvGamma(a, b).
        b: See `a`.
        c: Each variance is InvGamma(c, d), since the paper's 1/σ² makes the posterior improper.
        d: See `c`.
        intercept_b: In place of `b` for the intercept, which alone has the data's units.
        alpha: As for `dphmm_normal`.
        beta: As for `dphmm_normal`.
        update: As for `dphmm_normal`.

    Returns:
        A model for MCMC.

    Raises:
        ValueError: If a number is out of range, or `update` is unknown.
        TypeError: If any argument but `alpha` and `beta` is a distribution.
    """
    require_count("dphmm_ar: lags", lags, 0)
    intercept_b = b if intercept_b is None else intercept_b
    _numbers("dphmm_ar", a=a, b=b, c=c, d=d, intercept_b=intercept_b)
    spreads = tuple(InverseGamma(a * 1.0, scale * 1.0) for scale in (intercept_b, *[b] * lags))
    regimes = AutoregressiveRegimes(lags, spreads, InverseGamma(c * 1.0, d * 1.0))
    return SampledDPHMM(regimes, _chain(alpha, beta), update)
