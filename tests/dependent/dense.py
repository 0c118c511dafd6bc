"""Block densities from dense covariance matrices, which share nothing with the recursions."""

import functools

import numpy as np
from reference import Enumeration, all_partitions, prior_probabilities, spans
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


def random_walk(block, y, start, end):
    """The log marginal of y[start:end], and the posterior mean of its whole path."""
    size, seen = end - start, ~np.isnan(y[start:end])
    differences = np.diff(np.eye(size), axis=0)
    precision = block.step_precision * differences.T @ differences
    precision += np.diag(seen * block.noise_precision)
    constant = (size - 1) * np.log(block.step_precision)
    constant += seen.sum() * np.log(block.noise_precision / (2 * np.pi))
    if block.prior_variance is not None:
        precision[seen.argmax(), seen.argmax()] += 1 / block.prior_variance
        constant -= np.log(block.prior_variance)
    elif not seen.any():
        return -np.inf, np.zeros(size)
    gaps = np.nan_to_num(y[start:end] - block.loc)
    path = np.linalg.solve(precision, block.noise_precision * gaps)
    squares = block.noise_precision * gaps @ (gaps - path)
    return (constant - np.linalg.slogdet(precision)[1] - squares) / 2, block.loc + path


def nodes(law, count):
    """Gauss-Legendre nodes over a SciPy distribution's quantiles, and their weights."""
    z, weights = np.polynomial.legendre.leggauss(count)
    # A sine map crowds the nodes at the ends, where quantiles are singular.
    angles = z * np.pi / 2
    return law.ppf((1 + np.sin(angles)) / 2), weights * np.cos(angles) * np.pi / 4


def by_partition(table, n):
    """Each partition's log likelihood and path, from `table(start, end)`."""
    table, logs, paths = functools.cache(table), [], []
    for partition in all_partitions(n):
        parts = [(table(start, end), end - start) for start, end in spans(partition)]
        logs.append(sum(part[0] for part, _ in parts))
        paths.append(np.concatenate([np.broadcast_to(part[1], size) for part, size in parts]))
    return np.array(logs), np.array(paths)


def mixture(block_nodes, prior_nodes, n, estimate):
    """Sum over partitions and over two lists of nodes.

    A block node is (weight, named values, log likelihoods, paths), and a prior node is
    (weight, named values, prior probabilities), each by partition.
    """
    likelihood = np.array([w * np.exp(logs) for w, _, logs, _ in block_nodes])
    prior = np.array([w * probabilities for w, _, probabilities in prior_nodes])
    evidence = likelihood.sum(0) @ prior.sum(0)
    by_block, by_prior = likelihood * prior.sum(0) / evidence, prior * likelihood.sum(0) / evidence
    means = {
        "change_prob": by_block.sum(0) @ all_partitions(n),
        estimate: np.einsum("jp,jpt->t", by_block, np.array([node[3] for node in block_nodes])),
    }
    for group, masses in ((block_nodes, by_block), (prior_nodes, by_prior)):
        means |= {k: masses.sum(1) @ [node[1][k] for node in group] for k in group[0][1]}
    return means, by_block.sum(0), np.log(evidence)
