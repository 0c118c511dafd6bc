"""The options of `fit`, which every route shares."""

import dataclasses
from typing import Any, Self

from chex import PRNGKey

from jaxcp._automatic import Known
from jaxcp._fields import require_count
from jaxcp._solve import METHODS

# What a user with a model of their own does in place of each option of the automatic model.
_FOR_OWN_MODEL = {
    "expected_changes": "use a prior's from_expected_changes",
    "family": "choose its block",
    "noise": "choose its block",
    "period": "wrap its block in blocks.Seasonal",
    "transform": "wrap its block in blocks.Transformed",
    "min_length": "give min_length to its prior",
}


@dataclasses.dataclass(frozen=True)
class Settings:
    """The arguments of `fit`, whose docstring explains them. None leaves a choice to the route."""

    key: PRNGKey | int = 0
    method: str = "auto"
    num_warmup: int | None = None
    num_samples: int | None = None
    num_chains: int = 4
    keep_draws: bool = False
    progress: bool | None = None
    known: Known = dataclasses.field(default_factory=Known)

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise ValueError(f"method must be one of {', '.join(METHODS)}; got {self.method!r}")
        for name, least in {"num_warmup": 0, "num_samples": 1, "num_chains": 1}.items():
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name), least)

    @classmethod
    def of(cls, model: Any, **options: Any) -> Self:
        """From the keywords of `fit`. The automatic model's cannot come with any other model."""
        known = {name: options.pop(name, None) for name in _FOR_OWN_MODEL}
        for name, advice in _FOR_OWN_MODEL.items():
            if model is not None and known[name] is not None:
                raise ValueError(
                    f"{name} sets the automatic model, so it cannot come with a model of your "
                    f"own. For that model, {advice}"
                )
        return cls(known=Known(**known), **options)
