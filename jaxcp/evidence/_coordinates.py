"""Chosen hyperparameters of a model, as coordinates that are free of constraints."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.transforms import AffineTransform

from jaxcp._batching import fields, is_built_in
from jaxcp._model import ProductPartition
from jaxcp._numerics import as_float
from jaxcp.priors import Prior

_ON_THE_DATAS_SCALE = ("loc", "mean")
_UNIT = ("discount", "p", "phi")
_DATA = ("covariates", "times", "trials")
_EDGE = 0.01  # A start on the boundary would have no slope, so it moves this far inside.


def _find(model: ProductPartition, name: str) -> int:
    """The leaf whose path is `name`, or ends with it."""
    paths = [path for path, _, _ in fields(model)]
    found = [i for i, path in enumerate(paths) if f".{path}".endswith(f".{name}")]
    if not found:
        raise ValueError(f"the model has no hyperparameter {name!r}. It has {', '.join(paths)}")
    if len(found) > 1:
        raise ValueError(f"{name!r} is ambiguous: write {' or '.join(paths[i] for i in found)}")
    return found[0]


def require_start_inside(model: ProductPartition, over: Any) -> None:
    """Raise if a value is not strictly inside the user's own range, where it has no coordinate."""
    for name, constraint in over.items() if isinstance(over, Mapping) else ():
        value = jax.tree.leaves(model)[_find(model, name)]
        if constraint is None:
            continue
        is_inside = jnp.isfinite(biject_to(constraint).inv(as_float(value))).all()
        if not isinstance(is_inside, jax.core.Tracer) and not is_inside:
            raise ValueError(
                f"the search starts from the model's own {name}, {value}, which must lie strictly "
                f"inside {constraint}"
            )


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """`chosen` maps each leaf's position in the model to its constraint, if the user gave one."""

    model: ProductPartition
    chosen: dict[int, Any]
    spread: Float[Array, ""]

    @classmethod
    def of(
        cls, model: ProductPartition, over: str | Sequence[str] | Mapping[str, Any], y: Array
    ) -> "Coordinates":
        names = [over] if isinstance(over, str) else over
        given = names if isinstance(names, Mapping) else dict.fromkeys(names)
        if not given:
            raise ValueError("over names no hyperparameter")
        chosen = {_find(model, name): constraint for name, constraint in given.items()}
        spread = jnp.nanstd(y)
        return cls(model, dict(sorted(chosen.items())), jnp.where(spread > 0, spread, 1))

    def _transform(self, index: int, leaves: list[Any]) -> Any:
        """From the real line to one leaf's range, given the leaves before it."""
        if self.chosen[index] is not None:
            return biject_to(self.chosen[index])
        path, owner, name = fields(self.model)[index]
        if name in _DATA and is_built_in(owner, name):
            raise ValueError(f"{path} is data, not a hyperparameter")
        if not is_built_in(owner, name):
            raise ValueError(
                f"the range of {path} is unknown. Give it a NumPyro constraint, as in "
                f"over={{{name!r}: constraints.positive}}"
            )
        if name in _ON_THE_DATAS_SCALE:
            return AffineTransform(0.0, self.spread)
        if name == "coefficient_loc":
            return biject_to(constraints.real)
        # Pitman-Yor needs concentration > -discount, and the discount comes first.
        if isinstance(owner, Prior) and name == "concentration":
            return biject_to(constraints.greater_than(-leaves[index - 1]))
        if name == "discount" and index + 1 not in self.chosen:
            return biject_to(constraints.interval(jnp.maximum(-leaves[index + 1], 0), 1))
        return biject_to(constraints.unit_interval if name in _UNIT else constraints.positive)

    def start(self) -> list[Array]:
        """The coordinates of the model's own values."""
        leaves, position = jax.tree.leaves(self.model), []
        for index in self.chosen:
            value = as_float(leaves[index])
            if fields(self.model)[index][2] in _UNIT:
                value = jnp.where(value == 0, _EDGE, value)
            position.append(as_float(self._transform(index, leaves).inv(value)))
        return position

    def model_at(self, position: list[Array]) -> ProductPartition:
        leaves, layout = jax.tree.flatten(self.model)
        for index, coordinate in zip(self.chosen, position, strict=True):
            leaves[index] = self._transform(index, leaves)(coordinate)
        return jax.tree.unflatten(layout, leaves)
