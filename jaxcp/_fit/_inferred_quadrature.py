"""The posterior as a mixture of exact posteriors, one for each node of a quadrature rule."""

from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from jaxcp._fit import _passes
from jaxcp._fit._average import Summary
from jaxcp._fit._exact import assemble
from jaxcp._fit._inferred_draws import hyperparameter_draws
from jaxcp._fit._inferred_ranking import top_partitions
from jaxcp._fit._paths import SMOOTHED_NOTE, draw_paths, smoothed_average
from jaxcp._fit._settings import Settings, warn
from jaxcp._inference._lattice import TOLERANCE, Lattice
from jaxcp._inference._quadrature import Integrand
from jaxcp._model import ProductPartition
from jaxcp._posterior import Posterior
from jaxcp._posterior._draws import PartitionDraws
from jaxcp._posterior._series import Series
from jaxcp._programs import deferred
from jaxcp.exact._filter import Filter

_OMITTED_WEIGHT = 1e-5
_NUM_DRAWS = 4000
_KEPT_BYTES = 200_000_000


class _Filters:
    """Forward passes, of which the latest are kept, since the nodes are visited twice."""

    def __init__(self, y: np.ndarray, n: int) -> None:
        self.y, self.n = y, n
        self._kept: dict[bytes, Filter] = {}

    def of(self, model: ProductPartition) -> Filter:
        numbers = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(model)])
        key = numbers.tobytes()
        if key not in self._kept:
            filtered = self._kept[key] = _passes.widened_filter(model, self.y, self.n)[0]
            size = sum(leaf.nbytes for leaf in jax.tree.leaves(filtered))
            if len(self._kept) > max(_KEPT_BYTES // size, 1):
                del self._kept[next(iter(self._kept))]
        return self._kept[key]

    def log_evidence(self, model: ProductPartition) -> float:
        try:
            return float(self.of(model).log_evidence)
        except _passes.NoEvidenceError:
            return -np.inf


def _notes(integrand: Integrand, lattice: Lattice, names: str) -> list[str]:
    nodes = len(lattice.weights) if integrand.unknowns.size else None
    notes = [f"Quadrature integrates out {names}" + (f", on {nodes} nodes." if nodes else ".")]
    if lattice.disagreement > TOLERANCE:
        notes.append(
            warn(
                f"The quadrature over {names} did not converge: their posterior is too irregular "
                "or too widely spread. Compare method='mcmc', or use tighter priors."
            )
        )
    if any(isinstance(law, dist.ImproperUniform) for law in integrand.unknowns.laws):
        notes.append("An improper prior leaves the evidence defined only up to a constant.")
    return notes


def fit_quadrature(
    series: Series, model: Any, settings: Settings, integrand: Integrand, y: np.ndarray
) -> Posterior:
    """`y` is the series with its padding."""
    n = len(series)
    filters = _Filters(y, n)
    lattice = integrand.integrate(y, filters.log_evidence)
    kept = np.searchsorted(np.cumsum(lattice.weights), 1 - _OMITTED_WEIGHT) + 1
    weights = lattice.weights[:kept] / lattice.weights[:kept].sum()
    fixed = [integrand.at(position)[0] for position in lattice.positions[:kept]]

    node_key, draws_key, paths_key = jax.random.split(settings.key, 3)
    rng = np.random.default_rng(np.asarray(jax.random.key_data(node_key)))
    nodes = rng.choice(len(weights), settings.num_samples or _NUM_DRAWS, p=weights)
    points, mean = [np.zeros(0, int)] * len(nodes), None
    for node, (weight, own) in enumerate(zip(weights, fixed, strict=True)):
        filtered = filters.of(own)
        mean = Summary.of(filtered, own.prior).added_to(mean, weight)
        if len(slots := np.flatnonzero(nodes == node)):
            own_key = jax.random.fold_in(draws_key, node)
            (drawn,) = _passes.draw_partitions(own_key, filtered, len(slots))
            for slot, changepoints in zip(slots, drawn, strict=True):
                points[slot] = slot * n + changepoints
    assert mean is not None
    draws = PartitionDraws(n, len(nodes), np.concatenate(points))

    aliases = dict(getattr(model, "_aliases", ()))
    hyperparameters = hyperparameter_draws(rng, integrand, lattice, nodes, draws, aliases)
    notes = _notes(integrand, lattice, ", ".join(hyperparameters)) + mean.notes()
    blocks = [own.block for own in fixed]
    if model.block._wanders:
        mean = mean._replace(estimates=smoothed_average(blocks, series.values, draws, nodes))
        notes.append(SMOOTHED_NOTE.format(len(draws)))
    quadrature = {"nodes": len(lattice.weights), "disagreement": lattice.disagreement}
    return assemble(
        series,
        model,
        notes,
        method="quadrature",
        log_evidence=lattice.log_integral,
        draws=draws,
        hyperparameters=hyperparameters,
        _rank=deferred(top_partitions, fixed, weights, y, n),
        _draw_paths=deferred(draw_paths, paths_key, blocks, y, draws, nodes),
        **mean.fields(quadrature=quadrature),
    )
