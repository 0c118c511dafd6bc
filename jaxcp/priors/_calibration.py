"""Find the member of a family of priors that expects a given number of changes."""

import bisect
from collections.abc import Callable
from typing import TypeVar

import jax

from jaxcp.priors._base import Prior

P = TypeVar("P", bound=Prior)

_SEARCH_RANGE = 25.0


def check_expected(expected: float, n: int) -> None:
    """Raise unless some prior on n times could expect this many changes."""
    if not 0 < expected < n - 1:
        raise ValueError(
            f"the expected number of changes must lie strictly between 0 and n - 1 = {n - 1}, "
            f"got {expected}"
        )


def _mean(prior: Prior, n: int) -> float:
    with jax.enable_x64(True), jax.core.eval_context():
        return float(prior.expected_changes(n))


def solve(family: Callable[[float], P], expected: float, n: int) -> P:
    """Search a family whose mean rises with its unbounded argument."""
    from scipy.optimize import brentq

    check_expected(expected, n)
    low, high = (_mean(family(x), n) for x in (-_SEARCH_RANGE, _SEARCH_RANGE))
    if not low < expected < high:
        raise ValueError(
            f"{type(family(0)).__name__} with these settings expects from {low:.3g} to {high:.3g} "
            f"changes among {n} times, so it cannot expect {expected}"
        )
    root = brentq(lambda x: _mean(family(x), n) - expected, -_SEARCH_RANGE, _SEARCH_RANGE)
    return family(root)


def solve_cap(family: Callable[[int], P], expected: float, n: int) -> P:
    """Search over `max_changes` for the nearest mean, which must be within half a change."""
    check_expected(expected, n)
    above = bisect.bisect_left(range(n - 1), expected, key=lambda cap: _mean(family(cap), n))
    nearest = min(
        family(max(above - 1, 0)), family(above), key=lambda p: abs(_mean(p, n) - expected)
    )
    if abs(_mean(nearest, n) - expected) > 0.5:
        raise ValueError(
            f"{type(nearest).__name__} expects at most {_mean(nearest, n):.3g} changes among "
            f"{n} times, so it cannot expect {expected}"
        )
    return nearest
