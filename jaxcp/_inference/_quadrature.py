"""A model's inferred hyperparameters, laid out for quadrature over the exact engine."""

from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import numpy as np

from jaxcp._inference import _count_mixture
from jaxcp._inference._lattice import Lattice, integrate
from jaxcp._inference._unknowns import Unknowns
from jaxcp._model import ProductPartition

MAX_DIMENSIONS = 3

Evidence: TypeAlias = Callable[[ProductPartition], float]


@jax.jit
def _locate(unknowns: Unknowns, position: jax.Array) -> tuple[list[jax.Array], jax.Array]:
    return unknowns.values(position), unknowns.log_prior(position)


_typical = jax.jit(Unknowns.typical)


class Integrand:
    """The model at each position, for a series of n times padded to `size`. It runs on the host.

    Attributes:
        mixed_field: The prior's field that is integrated into V(k), and so has no coordinate.
    """

    def __init__(self, model: ProductPartition, n: int, size: int) -> None:
        self.model, self.n, self.size = ProductPartition(model.block, model.prior), n, size
        self.mixed_field = _count_mixture.mixed_field(model.prior, n)
        rest = self.model
        if self.mixed_field:
            rest = eqx.tree_at(lambda m: self._mixed(m.prior), rest, np.float64(0.5))
        self.unknowns = Unknowns(rest)
        self._last_mixture: tuple[Any, Any] = (None, None)

    def _mixed(self, prior: Any) -> Any:
        return getattr(prior, str(self.mixed_field))

    def unmixed_at(self, position: np.ndarray) -> tuple[ProductPartition, float]:
        """The model with only `mixed_field` left to infer, and the log prior of the position."""
        values, log_prior = jax.device_get(_locate(self.unknowns, position))
        model = self.unknowns.filled(values)
        if self.mixed_field:
            law = self._mixed(self.model.prior)
            model = eqx.tree_at(lambda m: self._mixed(m.prior), model, law)
        return model, float(log_prior)

    def at(self, position: np.ndarray) -> tuple[ProductPartition, float]:
        """The model for the exact engine, and the log prior of the position."""
        model, log_prior = self.unmixed_at(position)
        if not self.mixed_field:
            return model, log_prior
        discount = float(getattr(model.prior, "discount", 0))
        if self._last_mixture[0] != discount:
            self._last_mixture = discount, _count_mixture.mixed(model.prior, self.n, self.size)
        return ProductPartition(model.block, self._last_mixture[1]), log_prior

    def integrate(self, y: np.ndarray, log_evidence: Evidence, **options: Any) -> Lattice:
        """The posterior of the coordinates."""

        def log_density(position: np.ndarray) -> float:
            model, log_prior = self.at(position)
            return log_prior + log_evidence(model) if np.isfinite(log_prior) else -np.inf

        return integrate(log_density, *jax.device_get(_typical(self.unknowns, y)), **options)
