"""A prior as the chance that the next time opens a block, for the priors that have one.

Such a prior on n + 1 times, with the last time dropped, is the same prior on n times. Only then
do filtering and forecasting mean anything without knowing where the series will end.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array

from jaxcp._numerics import as_float
from jaxcp.priors import Prior


class HazardRule(NamedTuple):
    """`chance(length, changes, time)`, for a block of that length after `time` observations."""

    chance: Callable[[Array, Array, Array], Array]
    uses_count: bool = False


def find_hazard(prior: Prior) -> HazardRule | None:
    """The prior's hazard, or None if the prior depends on the length of the whole series."""
    if prior._is_conditioned:
        return None
    if hasattr(prior, "hazard"):
        return HazardRule(lambda length, *_: as_float(prior.hazard(as_float(length))))
    built_in = getattr(prior, "_hazard", None)
    return None if built_in is None else HazardRule(built_in, uses_count=not prior.markov)


def hazard_of(prior: Prior) -> HazardRule:
    """`find_hazard`, or an error that says why there is none."""
    hazard = find_hazard(prior)
    if hazard is None:
        name = type(prior).__name__
        if prior._is_conditioned:
            name += " with min_length or max_changes"
        raise ValueError(
            f"{name} depends on where the series ends, so it cannot be filtered online. Use Yao, "
            "BetaYao, Hazard or DirichletHMM without those limits, or give your own prior a "
            "hazard(length) method"
        )
    return hazard
