"""Inference on hyperparameters that are given as NumPyro distributions."""
