"""The models that `--model` names, each with priors scaled to the data."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import numpy as np

_BLOCKS = ("normal", "normal-mean", "normal-variance", "poisson", "bernoulli", "exponential")
_PAPERS = {
    "_presets_pedroso": ("bmcp", "barry-hartigan", "peluso"),
    "_presets_dependent": (
        "martinez-mena",
        "dphmm-normal",
        "dphmm-poisson",
        "dphmm-ar",
        "monteiro-normal",
        "monteiro-poisson",
    ),
}
NAMES = ("auto", *_BLOCKS, "loschi-cruz", *(name for names in _PAPERS.values() for name in names))


def build(name: str, y: "np.ndarray", expected_changes: float | None) -> Any:
    """The model of this name, other than "auto", for this series."""
    from jaxcp import models
    from jaxcp.models._scaled import scaled_model

    if y.ndim > 1:
        raise ValueError(f"--model {name} takes one column. Add --separate, or use --model auto")
    if name in _BLOCKS:
        return scaled_model(name, y, expected_changes)
    if expected_changes is not None:
        raise ValueError(f"--model {name} sets its own prior, so --expected-changes cannot apply")
    if name == "loschi-cruz":
        normal: Any = scaled_model("normal", y).block
        return models.loschi_cruz(normal.loc, 1 / normal.kappa, 2 * normal.scale, 2 * normal.shape)
    module = next(module for module, names in _PAPERS.items() if name in names)
    return importlib.import_module(f"jaxcp.cli.{module}").PRESETS[name](y)
