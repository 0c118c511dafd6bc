"""Choose hyperparameters, and choose between models, by the evidence p(y)."""

from jaxcp.evidence._compare import compare
from jaxcp.evidence._maximise import Maximum, maximise

__all__ = ["Maximum", "compare", "maximise"]
