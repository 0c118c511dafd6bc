"""Bayesian multiple change point analysis in JAX."""
