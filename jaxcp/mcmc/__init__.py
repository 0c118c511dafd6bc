"""Markov chain Monte Carlo over partitions, as pure functions."""

from jaxcp.mcmc._protocol import SampledModel, Sampler, dispersed_partition

__all__ = ["SampledModel", "Sampler", "dispersed_partition"]
