"""A prior as the chance that the next time opens a block, for the priors that have one.

Such a prior on n + 1 times, with the last time dropped, is the same prior on n times. Only then
do filtering and forecasting mean anything without knowing where the series will end.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array

from jaxcp import priors
from jaxcp._numerics import as_float


class Hazard(NamedTuple):
    """`chance(length, changes, time)`, for a block of that length after `time` observations."""

    chance: Callable[[Array, Array, Array], Array]
    uses_count: bool = False


def _beta_binomial(a: Array | float, b: Array | float) -> Hazard:
    def chance(length: Array, changes: Array, time: Array) -> Array:
        # The filter also asks about counts that are not yet possible, and gives them no weight.
        gaps = as_float(time - 1).clip(0)
        return (a + as_float(changes).clip(max=gaps)) / (a + b + gaps)

    return Hazard(chance, uses_count=True)


def find_hazard(prior: priors.Prior) -> Hazard | None:
    """The prior's hazard, or None if the prior depends on the length of the whole series."""
    if prior.min_length > 1 or prior.max_changes is not None:
        return None
    if hasattr(prior, "hazard"):
        return Hazard(lambda length, *_: as_float(prior.hazard(as_float(length))))
    match prior:
        case priors.Yao():
            return Hazard(lambda *_: as_float(prior.p))
        case priors.Uniform():
            return Hazard(lambda *_: as_float(0.5))
        case priors.DirichletHMM():
            return Hazard(lambda length, *_: prior.beta / (prior.alpha + prior.beta + (length - 1)))
        case priors.BetaYao():
            return _beta_binomial(prior.a, prior.b)
        case priors.UniformCount():
            return _beta_binomial(1.0, 1.0)
    return None


def hazard_of(prior: priors.Prior) -> Hazard:
    """`find_hazard`, or an error that says why there is none."""
    hazard = find_hazard(prior)
    if hazard is None:
        is_limited = prior.min_length > 1 or prior.max_changes is not None
        raise ValueError(
            f"{type(prior).__name__}{' with min_length or max_changes' * is_limited} depends on "
            "where the series ends, so it cannot be filtered online. Use Yao, BetaYao or "
            "DirichletHMM without those limits, or give your own prior a hazard(length) method"
        )
    return hazard
