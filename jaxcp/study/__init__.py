"""Simulation studies: scenarios, a batched runner, and summaries of its results."""

from jaxcp.study._scores import covering, f1_score, hausdorff

__all__ = ["covering", "f1_score", "hausdorff"]
