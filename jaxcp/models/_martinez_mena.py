"""Martínez and Mena's model for Markovian regimes."""

from typing import Any, ClassVar, cast

import numpyro.distributions as dist
from chex import PRNGKey
from jaxtyping import Array, ArrayLike, Float, Int

from jaxcp._fields import Hyperparameter, require_arguments
from jaxcp._fields._unknowns import unshared
from jaxcp._samplers._pitman_yor_chain import SampledChain
from jaxcp.blocks import OrnsteinUhlenbeck
from jaxcp.mcmc._inferred import Preset
from jaxcp.priors import PitmanYor, RestrictedPitmanYor, shifted_gamma
from jaxcp.priors._shifted_gamma import ShiftedGamma

_COMPOSITIONS: dict[str, Any] = {
    "exchangeable": PitmanYor,
    "restricted": RestrictedPitmanYor,
    "chain": PitmanYor,
}


class MartinezMena(Preset):
    """What `martinez_mena` returns."""

    _paper_names: ClassVar = {"discount": "sigma", "concentration": "theta"}

    def draw_theta(
        self,
        key: PRNGKey,
        theta: Float[ArrayLike, ""],
        sigma: Float[ArrayLike, ""],
        num_blocks: Int[ArrayLike, ""],
        n: int,
    ) -> Float[Array, ""]:
        """The paper's Proposition 1: a Gibbs step for the concentration θ.

        Args:
            key: The source of randomness.
            theta: The current θ.
            sigma: The discount.
            num_blocks: The number of blocks.
            n: The length of the series.

        Returns:
            The next θ.

        Raises:
            TypeError: Unless the prior is the exchangeable one, with a shifted gamma on θ.
        """
        law = getattr(self.prior, "concentration", None)
        if not (isinstance(law, ShiftedGamma) and isinstance(self.prior, PitmanYor)):
            raise TypeError("draw_theta needs the exchangeable prior with a shifted gamma on theta")
        return law.draw_excess(key, theta, sigma, num_blocks, n) - sigma

    def _as_call(self) -> tuple[str, dict[str, Any], str]:
        block, prior = cast(Any, self.block), cast(Any, self.prior)
        kinds = [name for name, kind in _COMPOSITIONS.items() if type(prior) is kind]
        if type(block) is not OrnsteinUhlenbeck or not kinds or prior._is_conditioned:
            return super()._as_call()
        arguments = {"a": block.shape, "b": block.scale, "c": block.kappa, "phi": block.phi}
        arguments |= {"sigma": prior.discount, "theta": prior.concentration, "loc": block.loc}
        arguments |= {"times": block.times, "composition": kinds[0]}
        return "models.martinez_mena", arguments, ""


def martinez_mena(
    a: Hyperparameter = 1.0,
    b: Hyperparameter = 1.0,
    c: Hyperparameter = 0.1,
    phi: Hyperparameter = None,
    sigma: Hyperparameter = 0.9,
    theta: Hyperparameter = None,
    *,
    loc: Hyperparameter = 0.0,
    times: Any = None,
    composition: str = "exchangeable",
) -> MartinezMena | SampledChain:
    """Ornstein-Uhlenbeck blocks under a Pitman-Yor prior. The defaults are the paper's model A.

    In each block the precision is λ ~ Gamma(a, rate b) and the mean is N(loc, 1 / (cλ)). The
    source is Martínez and Mena, "On a Nonparametric Change Point Detection Model in Markovian
    Regimes" (2014).

    Args:
        a: The shape of the precision's prior.
        b: Its rate.
        c: How many observations the prior mean is worth.
        phi: The correlation over one unit of time, shared by all blocks. By default, uniform.
        sigma: The discount, in [0, 1). A larger one leaves the number of changes more to the data.
        theta: The concentration, above -sigma. By default, `priors.shifted_gamma(1, 1)`.
        loc: The prior mean of each block's mean, which the paper sets to 0.
        times: One increasing number per observation, where they are not evenly spaced.
        composition: The column of their Table 1: "exchangeable", "restricted" or "chain". The
            exact engine cannot handle the last, so it gives a model for MCMC.

    Returns:
        A `ProductPartition`, or for "chain" a model for MCMC.

    Raises:
        ValueError: If a number is out of range, or the composition is unknown.

    >>> from jaxcp import models
    >>> models.martinez_mena(1, 1, 0.1, phi=0.4, sigma=0.6, theta=3).prior
    priors.PitmanYor(discount=0.6, concentration=3)
    """
    require_arguments("martinez_mena", positive={"a": a, "b": b, "c": c})
    if composition not in _COMPOSITIONS:
        raise ValueError(
            f"martinez_mena: composition must be one of {', '.join(_COMPOSITIONS)}; "
            f"got {composition!r}"
        )
    phi = dist.Uniform(0.0, 1.0) if phi is None else phi
    block = OrnsteinUhlenbeck(loc, c, a, b, phi, times=times)
    prior = _COMPOSITIONS[composition](sigma, shifted_gamma(1, 1) if theta is None else theta)
    model = unshared(MartinezMena(block, prior))
    return SampledChain(model) if composition == "chain" else model
