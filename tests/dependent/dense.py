"""Block densities from dense covariance matrices, which share nothing with the recursions."""

import functools

import numpy as np
from reference import Enumeration, prior_probabilities
from scipy import stats


def _times(block, n):
    return np.arange(n, dtype=float) if block.times is None else np.asarray(block.times)


def ornstein_uhlenbeck(block, y, start, end):
    """The log marginal of y[start:end], and the posterior mean of its mean."""
    seen = np.array([t for t in range(start, end) if not np.isnan(y[t])], int)
    if not len(seen):
        return 0.0, block.loc
    times, gaps = _times(block, len(y))[seen], y[seen] - block.loc
    cov = block.phi ** np.abs(times[:, None] - times) + 1 / block.kappa
    law = stats.multivariate_t(shape=block.scale / block.shape * cov, df=2 * block.shape)
    return law.logpdf(gaps), block.loc + np.linalg.solve(cov, gaps).sum() / block.kappa


def regression(block, y, start, end):
    """The log marginal of y[start:end], and the posterior mean of its last coefficient."""
    size = len(block.coefficient_names)
    mean = np.r_[block.loc, np.broadcast_to(block.coefficient_loc, size)]
    variance = 1 / np.r_[block.kappa, np.broadcast_to(block.coefficient_kappa, size)]
    usable = range(max(start, block.lags), end)
    seen = np.array([t for t in usable if not np.isnan(y[t - block.lags : t + 1]).any()], int)
    if not len(seen):
        return 0.0, mean[-1]
    times = _times(block, len(y))[seen]
    design = np.column_stack(
        [np.ones(len(seen))]
        + [times - times[0]] * block.trend
        + [y[seen - k] - block.loc for k in range(1, block.lags + 1)]
        + [x[seen] for _, x in sorted((block.covariates or {}).items())]
    )
    cov, gaps = np.eye(len(seen)) + design * variance @ design.T, y[seen] - design @ mean
    law = stats.multivariate_t(shape=block.scale / block.shape * cov, df=2 * block.shape)
    return law.logpdf(gaps), (mean + variance * (design.T @ np.linalg.solve(cov, gaps)))[-1]


def enumerate_with(density, block, prior, y):
    table = functools.cache(functools.partial(density, block, y))
    return Enumeration(table, prior_probabilities(prior, len(y)), len(y))
