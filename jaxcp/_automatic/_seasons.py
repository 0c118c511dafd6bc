"""What a reading tells the fit of a cycle, and cycles that multiply counts."""

import dataclasses

import numpy as np

from jaxcp._automatic._cycles import Background, Period
from jaxcp._automatic._reading import Reading, best
from jaxcp._automatic._view import View

_LARGEST_LOG_FACTOR = 20.0


def background_of(view: View, reading: Reading | None) -> Background:
    """The blocks of a reading; or one line, which leaves any changes to the noise."""
    observed = np.flatnonzero(~np.isnan(view.values))
    if reading is None or not view.frame.sample.all():
        starts, has_slope = np.zeros(1, int), True
    else:
        starts = np.unique(np.searchsorted(observed, [0, *reading.changepoints]))
        has_slope = reading.family != "level"
    return Background(view.frame.time_of(observed), view.values[observed], starts, has_slope)


def counts_around(plain: View, periods: list[Period], readings: list[Reading]) -> View:
    """The view in which a cycle multiplies the rate of counts, by Fisher's scoring."""
    background = background_of(plain, best(own for own in readings if own.family == "level"))
    counts, starts, observed = background.values, background.starts, ~np.isnan(plain.values)
    sizes, factors = np.diff([*starts, len(counts)]), np.ones(len(observed))
    for _ in range(4):
        rates = np.add.reduceat(counts, starts) / np.add.reduceat(factors[observed], starts)
        means = np.repeat(np.maximum(rates, 0.5 / sizes), sizes) * factors[observed]
        working = np.log(factors[observed]) + np.minimum(counts / means - 1, 5)
        weighted = Background(background.times, working, starts, False, np.sqrt(means))
        cycle = weighted.cycle(periods, plain.frame.all_times)
        factors = np.exp(cycle.values.clip(-_LARGEST_LOG_FACTOR, _LARGEST_LOG_FACTOR))
    return dataclasses.replace(plain.around(cycle), values=plain.values / factors)
