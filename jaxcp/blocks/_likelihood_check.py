"""Measure the quadrature error of a `Likelihood` on a series, and adapt its nodes.

Moving a parameter's nodes by half a step reverses the sign of the leading error. So half of the
difference that this makes to the log evidence estimates that error. The evidence is taken under a
Yao prior that expects one change, which costs n × nodes and favours the long blocks that are the
hardest to integrate.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxcp._fields import is_distribution, replaced
from jaxcp._numerics import as_float
from jaxcp.blocks._likelihood_grid import Parameter, product_rule
from jaxcp.blocks._nodes import node_posterior

TOLERANCE = 1e-4
_AIM = TOLERANCE / 4  # Another prior on partitions weighs the blocks' errors differently.
_OUTSIDE_SPAN = 0.005
_FEWEST = 32
_PASSES = 12
_DRAWS = 16
USUAL_CELLS = 2e7  # Nodes times the blocks that an engine weighs: about a second's work.


class _Trial(NamedTuple):
    """A forward pass for the nodes as they are, and then for each parameter's nodes shifted."""

    log_densities: Float[np.ndarray, "trials n"]  # of each value, given those before it
    occupancy: Float[np.ndarray, "trials nodes"]  # the filtered law of the node, summed over time
    values: dict[str, Float[np.ndarray, "trials nodes"]]

    @property
    def errors(self) -> Float[np.ndarray, " parameters"]:
        with np.errstate(invalid="ignore"):
            gaps = (self.log_densities[1:] - self.log_densities[0]).sum(1)
        return np.nan_to_num(np.abs(gaps) / 2, nan=np.inf)


@jax.jit
def _run(block: Any, y: Array) -> tuple:
    hazard, count = 1 / (len(y) + 1), len(block._parameters)

    def forward(shifts: Array) -> tuple:
        values, log_masses = product_rule(block._parameters, shifts)
        masses = jnp.exp(log_masses)

        def step(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple, Array]:
            weights, occupancy = carry
            before = (1 - hazard) * weights + hazard * masses
            # Every node keeps some weight, so only the likelihood can leave the range of a float.
            likelihoods, peak = node_posterior(block._at_nodes(values, *inputs))
            total = (before * likelihoods).sum()
            weights = jnp.where(total > 0, before * likelihoods / total, masses)
            return (weights, occupancy + weights), peak + jnp.log(total)

        (_, occupancy), logs = lax.scan(step, (masses, 0 * masses), (y, jnp.arange(len(y))))
        return logs, occupancy, values

    return jax.vmap(forward)(as_float(jnp.eye(count + 1, count, -1) / 2))


def _try(block: Any, y: np.ndarray) -> _Trial:
    """Try the nodes. Arguments to be inferred take the best of a few draws from their priors."""
    leaves, layout = jax.tree.flatten(replaced(block, _is_adaptive=False), is_leaf=is_distribution)
    count = _DRAWS if any(map(is_distribution, leaves)) else 1
    columns = [
        np.asarray(leaf.sample(jax.random.key(i), (count,)), float)
        if is_distribution(leaf)
        else [np.asarray(leaf, float)] * count
        for i, leaf in enumerate(leaves)
    ]
    blocks = (jax.tree.unflatten(layout, drawn) for drawn in zip(*columns, strict=True))
    trials = (_Trial(*jax.device_get(_run(drawn, y))) for drawn in blocks)
    return max(trials, key=lambda trial: np.nan_to_num(trial.log_densities[0].sum(), nan=-np.inf))


def _total(parameters: Sequence[Parameter]) -> int:
    return math.prod(parameter.count for parameter in parameters)


def _coarsened(block: Any, most: float) -> Any:
    """The block with its nodes halved until they are no more than this, or very few."""
    parameters = list(block._parameters)
    while _total(parameters) > most:
        i = int(np.argmax([parameter.count for parameter in parameters]))
        if parameters[i].count < 2 * _FEWEST:
            break
        parameters[i] = dataclasses.replace(parameters[i], count=parameters[i].count // 2)
    return replaced(block, _parameters=tuple(parameters))


def check_values(block: Any, y: np.ndarray) -> None:
    """Raise for the first value whose likelihood is undefined at some node, or zero at all."""
    log_densities = _try(_coarsened(block, USUAL_CELLS / len(y)), y).log_densities[0]
    for position in np.flatnonzero(~np.isfinite(log_densities))[:1]:
        value = f"the value {y[position]} at position {position}"
        if log_densities[position] == -np.inf:
            raise ValueError(f"Likelihood gives no probability to {value}")
        raise ValueError(
            f"Likelihood is not defined for {value}, at some values of the block parameters. "
            "Check that the priors allow only what the distribution does, such as a positive scale"
        )


def notes(block: Any, y: np.ndarray) -> list[str]:
    errors = _try(block, y).errors
    if errors.sum() <= TOLERANCE:
        return []
    worst = block._parameters[errors.argmax()]
    return [
        f"The {worst.count:,} nodes for {worst.name} are too coarse for this series' longest "
        f"blocks, or do not reach its values: the log evidence may be off by {errors.sum():.1g}. "
        "Check that its prior covers the data, and raise num_nodes or set spans."
    ]


def _rounded(value: float, tolerance: float) -> float:
    """As few digits as will do, since the model is printed."""
    candidates = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    return next(x for x in candidates if abs(x - float(value)) <= min(tolerance, abs(value) / 4))


def _focused(parameter: Parameter, values: np.ndarray, occupancy: np.ndarray) -> Parameter:
    """The parameter with a span where the series is; for an angle, a turn from where it is not."""
    shares = occupancy / occupancy.sum()
    if parameter.is_angle:
        nearby = np.exp(20 * (np.cos(values[:, None] - values[::4]) - 1)).T @ shares
        if nearby[0] < max(2 * nearby.min(), 0.01):
            return parameter
        start = parameter.prior.support.lower_bound
        start += (values[4 * nearby.argmin()] - start + math.pi) % (2 * math.pi) - math.pi
        return dataclasses.replace(parameter, span=np.round([start, start + 2 * math.pi], 2))
    low, high = np.searchsorted(shares.cumsum(), [_OUTSIDE_SPAN, 1 - _OUTSIDE_SPAN])
    ends = np.clip([low - 1, high + 1], 0, len(values) - 1)
    span = np.array([*map(_rounded, values[ends], np.gradient(values)[ends] / 4)])
    return dataclasses.replace(parameter, span=span) if span[0] < span[1] else parameter


def refined(block: Any, y: np.ndarray, usual_nodes: float, max_nodes: float) -> Any:
    """Start from no more than `usual_nodes`. Then focus, and double while the error is large."""
    parameters = list(_coarsened(block, min(usual_nodes, max_nodes))._parameters)
    for attempt in range(_PASSES):
        block = replaced(block, _parameters=tuple(parameters), _is_adaptive=False)
        trial = _try(block, y)
        if attempt and trial.errors.sum() <= _AIM:
            break
        shape = [parameter.count for parameter in parameters]
        for i, parameter in enumerate(parameters):
            values, occupancy = (
                np.moveaxis(table[0].reshape(shape), i, 0).reshape(shape[i], -1)
                for table in (trial.values[parameter.name], trial.occupancy)
            )
            parameters[i] = _focused(parameter, values[:, 0], occupancy.sum(1))
        if attempt:
            if 2 * _total(parameters) > max_nodes:
                break
            i = int(trial.errors.argmax())
            parameters[i] = dataclasses.replace(parameters[i], count=2 * parameters[i].count)
    return block
