"""The posterior as a mixture of exact posteriors, one for each node of a quadrature rule."""

from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
from chex import PRNGKey

from jaxcp._fit import _exact
from jaxcp._fit._inferred_draws import draw_mixture_paths, hyperparameter_draws, smoothed_average
from jaxcp._fit._inferred_ranking import top_partitions
from jaxcp._fit._settings import Settings, warn
from jaxcp._inference._lattice import TOLERANCE, Lattice
from jaxcp._inference._quadrature import Integrand
from jaxcp._model import ProductPartition
from jaxcp._posterior import Posterior
from jaxcp._posterior._draws import PartitionDraws
from jaxcp._posterior._series import Series
from jaxcp.exact._filter import Filter

_OMITTED_WEIGHT = 1e-5
_NEGLIGIBLE = 1e-6
_NUM_DRAWS = 4000
_KEPT_BYTES = 200_000_000


class _Summary(NamedTuple):
    """What is averaged over the nodes."""

    change_prob: np.ndarray
    estimates: dict[str, np.ndarray]
    law: np.ndarray
    neglected: float


class _Filters:
    """Forward passes, of which the latest are kept, since the nodes are visited twice."""

    def __init__(self, y: np.ndarray, n: int) -> None:
        self.y, self.n = y, n
        self._kept: dict[bytes, Filter] = {}

    def of(self, model: ProductPartition) -> Filter:
        numbers = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(model)])
        key = numbers.tobytes()
        if key not in self._kept:
            filtered = self._kept[key] = _exact.widened_filter(model, self.y, self.n)[0]
            size = sum(leaf.nbytes for leaf in jax.tree.leaves(filtered))
            if len(self._kept) > max(_KEPT_BYTES // size, 1):
                del self._kept[next(iter(self._kept))]
        return self._kept[key]

    def log_evidence(self, model: ProductPartition) -> float:
        try:
            return float(self.of(model).log_evidence)
        except ValueError as error:
            if "log evidence is" not in str(error):
                raise
            return -np.inf


def _visit(
    key: PRNGKey, model: ProductPartition, filtered: Filter, count: int
) -> tuple[_Summary, list[np.ndarray]]:
    n = int(filtered.tiles.n)
    change_prob, estimates = _exact.smoothed(filtered)
    if model.prior.tracks_count:
        law, neglected = np.asarray(filtered.final), float(filtered.neglected_mass)
    else:
        bounds = _exact.count_bounds(model, filtered.tiles.size)
        law, neglected = _exact._widened_count_law(filtered, bounds, change_prob.sum())
    law = np.pad(law[:n], (0, max(n - len(law), 0)))
    draws = list(_exact.draw_partitions(key, filtered, count)) if count else []
    return _Summary(change_prob, estimates, law, neglected), draws


def _notes(integrand: Integrand, lattice: Lattice, names: str, neglected: float) -> list[str]:
    nodes = len(lattice.weights) if integrand.unknowns.size else None
    notes = [f"Quadrature integrates out {names}" + (f", on {nodes} nodes." if nodes else ".")]
    if lattice.disagreement > TOLERANCE:
        notes.append(
            warn(
                f"The quadrature over {names} did not converge: their posterior is too irregular "
                "or too widely spread. Compare method='mcmc', or use tighter priors."
            )
        )
    if neglected > _NEGLIGIBLE:
        notes.append(
            warn(f"Up to {neglected:.2g} of the posterior has more changes than fit in memory.")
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
        slots = np.flatnonzero(nodes == node)
        summary, drawn = _visit(
            jax.random.fold_in(draws_key, node), own, filters.of(own), len(slots)
        )
        for slot, changepoints in zip(slots, drawn, strict=True):
            points[slot] = slot * n + changepoints
        part = jax.tree.map(lambda value, weight=weight: weight * value, summary)
        mean = part if mean is None else jax.tree.map(np.add, mean, part)
    assert mean is not None
    draws = PartitionDraws(n, len(nodes), np.concatenate(points))

    aliases = dict(getattr(model, "aliases", ()))
    hyperparameters = hyperparameter_draws(rng, integrand, lattice, nodes, draws, aliases)
    notes = _notes(integrand, lattice, ", ".join(hyperparameters), mean.neglected)
    blocks, estimates = [own.block for own in fixed], mean.estimates
    if hasattr(model.block, "smoothed"):
        estimates = smoothed_average(blocks, nodes, series.values, draws)
        notes.append(f"The smoothed mean is an average over {len(draws)} independent partitions.")
    quadrature = {"nodes": len(lattice.weights), "disagreement": lattice.disagreement}
    return _exact.assemble(
        series,
        model,
        notes,
        method="quadrature",
        log_evidence=lattice.log_integral,
        change_prob=np.minimum(mean.change_prob, 1),
        num_changes_prob=mean.law,
        estimates=estimates,
        draws=draws,
        hyperparameters=hyperparameters,
        diagnostics={
            "num_changes": {"neglected_mass": float(mean.neglected)},
            "quadrature": quadrature,
        },
        _rank=_exact.deferred(top_partitions, fixed, weights, y, n),
        _draw_paths=_exact.deferred(draw_mixture_paths, paths_key, blocks, nodes, y, draws),
    )
