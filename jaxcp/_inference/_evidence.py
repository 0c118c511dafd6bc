"""The evidence alone, with any hyperparameters integrated out. It runs on the host."""

import warnings

import jax
import numpy as np

from jaxcp import exact
from jaxcp._inference._lattice import TOLERANCE
from jaxcp._inference._quadrature import MAX_DIMENSIONS, Integrand
from jaxcp._model import ProductPartition, check_model


def integrated_evidence(model: ProductPartition, y: np.ndarray) -> float:
    """log p(y) to about three decimal places, in float64."""
    check_model(model, y)
    with jax.enable_x64(True):
        integrand = Integrand(model, len(y), len(y))
        if integrand.unknowns.size > MAX_DIMENSIONS:
            raise ValueError(f"quadrature handles at most {MAX_DIMENSIONS} hyperparameters")
        lattice = integrand.integrate(y, lambda own: float(exact.log_evidence(own, y)), depth=10)
    if lattice.disagreement > TOLERANCE:
        warnings.warn("the quadrature for the evidence did not converge", stacklevel=3)
    return lattice.log_integral
