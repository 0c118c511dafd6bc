"""The models that `--model` names, each with priors scaled to the data.

Only names are here, since `--help` lists them and must not wait for JAX.
"""

_BLOCKS = "normal normal-mean normal-variance poisson bernoulli exponential binomial student-t"
_STRUCTURED = "seasonal joinpoint multivariate-normal correlated"
_PAPERS = "loschi-cruz bmcp bmcp-correlated barry-hartigan peluso martinez-mena"
_PAPERS += " dphmm-normal dphmm-poisson dphmm-ar monteiro-normal monteiro-poisson"
NAMES = ("auto", *_BLOCKS.split(), *_STRUCTURED.split(), *_PAPERS.split())

# The options of `fit` that set the automatic model.
AUTOMATIC = "expected_changes", "family", "noise", "period", "transform", "min_length"
