"""One example of each basic block and prior, on seven times."""

import numpy as np

from jaxcp import blocks, priors

N = 7
REAL = np.array([0.3, -0.2, 0.1, 2.9, 3.4, 2.6, -1.0])
COUNTS = np.array([0.0, 1, 0, 5, 4, 6, 2])
PER_TIME = np.array([1.0, 2, 0.5, 1, 1.5, 3, 1])

BLOCKS = {
    "Normal": (blocks.Normal(1, 0.3, 2.5, 1.2), REAL),
    "NormalMean": (blocks.NormalMean(1, 4, PER_TIME), REAL),
    "NormalVariance": (blocks.NormalVariance(0.2, 2.5, 1.2), REAL),
    "Poisson": (blocks.Poisson(2, 0.7, exposure=PER_TIME), COUNTS),
    "Bernoulli": (blocks.Bernoulli(0.6, 1.4), (COUNTS > 1) * 1.0),
    "Binomial": (blocks.Binomial(0.6, 1.4, trials=[6, 7, 3, 6, 9, 6, 8]), COUNTS),
    "Exponential": (blocks.Exponential(3, 2), COUNTS),
    "Gamma": (blocks.Gamma(3, 2, concentration=1.7), COUNTS + 0.4),
}
PRIORS = {
    "Yao": lambda **limits: priors.Yao(0.2, **limits),
    "BetaYao": lambda **limits: priors.BetaYao(1.5, 4, **limits),
    "Uniform": priors.Uniform,
    "UniformCount": priors.UniformCount,
    "FixedCount": lambda **limits: priors.FixedCount(2, **limits),
    "PitmanYor": lambda **limits: priors.PitmanYor(0.35, -0.1, **limits),
    "DirichletHMM": lambda **limits: priors.DirichletHMM(3, 2, **limits),
}


def with_gaps(y):
    return np.where(np.isin(np.arange(len(y)), [0, 3, 4]), np.nan, y)
