"""The families for counts and for binary data."""

import numpy as np
from scipy.special import betaln, gammaln

from jaxcp import blocks
from jaxcp.blocks._negative_binomial import NegativeBinomial
from jaxcp.models._automatic_search import NO_CUTS, Fitted, Search, Weighed

_SHAPE = 1.0
_CONCENTRATIONS = (0.1, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0)
_LARGEST_COUNT = 1e9  # Beyond this, differences of log gamma functions are rounding error.


def is_binary(values: np.ndarray) -> bool:
    return bool(np.isin(values, (0, 1)).all())


def is_counts(values: np.ndarray) -> bool:
    return bool(((values == values.round()) & (values >= 0) & (values < _LARGEST_COUNT)).all())


def _weighed(
    family: str, search: Search, options: list[blocks.Block], log_marginals: np.ndarray
) -> Weighed:
    def fit(number: int, unchanged: bool) -> Fitted:
        cuts = NO_CUTS if unchanged else search.best_cuts(log_marginals[number])
        return Fitted(options[number], search.times[cuts])

    return Weighed.over(family, search.log_evidence(log_marginals), fit)


def weigh_binary(search: Search) -> list[Weighed]:
    ones = search.totals(search.values)
    log_marginals = betaln(1 + ones, 1 + search.counts - ones)
    return [_weighed("binary", search, [blocks.Bernoulli(1, 1)], log_marginals[None])]


def weigh_counts(search: Search) -> list[Weighed]:
    """The rate's prior has the series' mean as its own, and the weight of one event."""
    values, sizes = search.values, search.counts
    shapes, rate = _SHAPE + search.totals(values), _SHAPE * len(values) / max(values.sum(), 1)
    log_base = -search.totals(gammaln(values + 1))
    poisson = log_base + gammaln(shapes) - shapes * np.log(rate + sizes)
    poisson -= gammaln(_SHAPE) - _SHAPE * np.log(rate)

    r = np.array(_CONCENTRATIONS)[:, None]
    mixed = log_base + search.totals(gammaln(values + r) - gammaln(r))
    mixed += betaln(shapes, 1 + r * (rate + sizes)) - betaln(_SHAPE, 1 + r * rate)
    options: list[blocks.Block] = [NegativeBinomial(_SHAPE, rate, r) for r in _CONCENTRATIONS]
    return [
        _weighed("counts", search, [blocks.Poisson(_SHAPE, rate)], poisson[None]),
        _weighed("overdispersed counts", search, options, mixed),
    ]
