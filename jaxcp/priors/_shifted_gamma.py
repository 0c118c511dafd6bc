"""Martínez and Mena's prior on a Pitman-Yor concentration. Importing it imports NumPyro."""

import numpyro.distributions as dist


class ShiftedGamma(dist.Gamma):
    """The law of concentration + discount. Inference subtracts the discount, known or not."""
