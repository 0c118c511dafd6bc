"""Posteriors on the host."""

from jaxcp._posterior._partition import Change, PartitionPosterior
from jaxcp._posterior._posterior import Posterior

__all__ = ["Change", "PartitionPosterior", "Posterior"]
