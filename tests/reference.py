"""Independent references: SciPy densities for blocks, textbook formulas for priors, enumeration."""

import functools
import itertools
import math

import numpy as np
from scipy import special, stats

from jaxcp import blocks, priors


def all_partitions(n):
    return np.array([(False, *cuts) for cuts in itertools.product([False, True], repeat=n - 1)])


def spans(partition):
    edges = [0, *np.flatnonzero(partition), len(partition)]
    return list(itertools.pairwise(edges))


def _at(value, times):
    return np.asarray(value)[times] if np.ndim(value) else np.full(len(times), value)


def _candidate(likelihood, prior, posterior, point):
    """Bayes' rule rearranged: marginal = likelihood · prior / posterior, at any point."""
    return likelihood.sum() + prior.logpdf(point) - posterior.logpdf(point)


def block_posterior(block, y, times):
    """The log marginal of y[times], and the posterior mean of the first parameter."""
    times = np.array([t for t in times if not np.isnan(y[t])], int)
    y, m = y[times], len(times)
    match block:
        case blocks.Normal():
            mean = (block.kappa * block.loc + y.sum()) / (block.kappa + m)
            if m == 0:
                return 0.0, mean
            shape = block.scale / block.shape * (np.eye(m) + 1 / block.kappa)
            return stats.multivariate_t(np.full(m, block.loc), shape, 2 * block.shape).logpdf(
                y
            ), mean
        case blocks.NormalMean():
            if m == 0:
                return 0.0, block.loc
            cov = np.diag(_at(block.variance, times)) + block.prior_variance
            mean = block.loc + block.prior_variance * np.linalg.solve(cov, y - block.loc).sum()
            return stats.multivariate_normal(np.full(m, block.loc), cov).logpdf(y), mean
        case blocks.NormalVariance():
            gaps = y - _at(block.mean, times)
            prior = stats.invgamma(block.shape, scale=block.scale)
            post = stats.invgamma(block.shape + m / 2, scale=block.scale + gaps @ gaps / 2)
            return _candidate(stats.norm.logpdf(gaps), prior, post, 1), post.mean()
        case blocks.Bernoulli() | blocks.Binomial():
            trials = _at(getattr(block, "trials", 1), times)
            post = stats.beta(block.a + y.sum(), block.b + (trials - y).sum())
            likelihood = stats.binom.logpmf(y, trials, 0.5)
            return _candidate(likelihood, stats.beta(block.a, block.b), post, 0.5), post.mean()
        case blocks.Poisson():
            exposure = _at(block.exposure, times)
            likelihood, gain = stats.poisson.logpmf(y, exposure), (y.sum(), exposure.sum())
        case blocks.Gamma() | blocks.Exponential():
            concentration = getattr(block, "concentration", 1)
            likelihood, gain = stats.gamma.logpdf(y, concentration), (m * concentration, y.sum())
    prior = stats.gamma(block.shape, scale=1 / block.rate)
    post = stats.gamma(block.shape + gain[0], scale=1 / (block.rate + gain[1]))
    return _candidate(likelihood, prior, post, 1), post.mean()


def _unconditioned_prior(prior, lengths):
    n, k = sum(lengths), len(lengths) - 1
    match prior:
        case priors.Yao():
            return prior.p**k * (1 - prior.p) ** (n - 1 - k)
        case priors.BetaYao():
            return special.beta(prior.a + k, prior.b + n - 1 - k) / special.beta(prior.a, prior.b)
        case priors.Uniform():
            return 1.0
        case priors.UniformCount():
            return 1 / math.comb(n - 1, k)
        case priors.FixedCount():
            return float(k == prior.num_changes)
        case priors.PitmanYor():
            sigma, theta = prior.discount, prior.concentration
            order = math.factorial(n) / math.factorial(k + 1)
            order /= math.prod(math.factorial(length) for length in lengths)
            tables = math.prod(theta + i * sigma for i in range(1, k + 1))
            seats = math.prod(special.poch(1 - sigma, length - 1) for length in lengths)
            return order * tables * seats / special.poch(theta + 1, n - 1)
        case priors.DirichletHMM():
            a, b = prior.alpha, prior.beta
            stays = math.prod((m + a) / (m + a + b) for size in lengths for m in range(size - 1))
            return stays * math.prod(b / (size - 1 + a + b) for size in lengths[:-1])


def prior_probabilities(prior, n):
    """The prior probability of each row of `all_partitions(n)`."""
    weights = []
    for partition in all_partitions(n):
        lengths = [int(end - start) for start, end in spans(partition)]
        capped = prior.max_changes is not None and len(lengths) - 1 > prior.max_changes
        allowed = min(lengths) >= prior.min_length and not capped
        weights.append(_unconditioned_prior(prior, lengths) * allowed)
    return np.array(weights) / sum(weights)


def block_table(block, y):
    """`block_posterior` as a cached function of a span."""
    return functools.cache(lambda start, end: block_posterior(block, y, range(start, end)))


class Enumeration:
    """The posterior by brute force. `block_at(start, end)` gives (log marginal, estimate)."""

    def __init__(self, block_at, prior_probabilities, n):
        self.partitions = all_partitions(n)
        likelihood = [sum(block_at(*span)[0] for span in spans(p)) for p in self.partitions]
        with np.errstate(divide="ignore"):
            joint = np.log(prior_probabilities) + likelihood
        self.log_evidence = special.logsumexp(joint)
        self.probabilities = np.exp(joint - self.log_evidence)
        self.change_prob = self.probabilities @ self.partitions
        self.num_changes_prob = np.bincount(self.partitions.sum(1), self.probabilities)
        self.relevance, self.estimate = np.zeros((n + 1, n + 1)), np.zeros(n)
        for partition, probability in zip(self.partitions, self.probabilities, strict=True):
            for start, end in spans(partition):
                self.relevance[start, end] += probability
                self.estimate[start:end] += probability * block_at(start, end)[1]

    @classmethod
    def of(cls, model, y):
        n = len(y)
        return cls(block_table(model.block, y), prior_probabilities(model.prior, n), n)


def partition_index(partitions):
    """The row of `all_partitions` that each partition is."""
    partitions = np.asarray(partitions)
    return partitions @ (1 << np.arange(partitions.shape[-1])[::-1])


def assert_draws_follow(partitions, probabilities):
    """A chi-squared test at the 1e-4 level, with rare partitions pooled."""
    counts = np.bincount(partition_index(partitions), minlength=len(probabilities))
    assert counts[probabilities == 0].sum() == 0
    expected = probabilities * counts.sum()
    rare = expected < 5
    counts = np.append(counts[~rare], counts[rare].sum())
    expected = np.append(expected[~rare], expected[rare].sum())
    assert stats.chisquare(counts[expected > 0], expected[expected > 0]).pvalue > 1e-4
