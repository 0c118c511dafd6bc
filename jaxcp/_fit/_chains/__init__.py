"""`fit` by Markov chain Monte Carlo, for any model that has a sampler."""

import collections
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxcp._draws import PartitionDraws
from jaxcp._fields import has_distribution
from jaxcp._fit._chains._diagnostics import convergence_warnings, diagnose, placement_warnings
from jaxcp._fit._chains._run import Sampled, run_chains
from jaxcp._fit._prior import model_notes, priors_of
from jaxcp._fit._settings import Settings
from jaxcp._host._inputs import in_float64
from jaxcp._host._solved import Ranked
from jaxcp._model import ProductPartition, arrayed
from jaxcp._posterior import PartitionPosterior, Posterior
from jaxcp._posterior._prior_facts import PriorFacts
from jaxcp._posterior._series import Series
from jaxcp._warnings import warn
from jaxcp.mcmc._tally import site_marks


def _most_visited(draws: PartitionDraws, marks: np.ndarray, k: int) -> Ranked:
    """Rank the kept draws by their share of all iterations."""
    visits, words = collections.Counter(marks.ravel().tolist()), site_marks(draws.n)
    known = {int(words[p].sum(dtype=np.uint32)): p for p in draws}
    best = sorted(known, key=visits.__getitem__, reverse=True)[:k]
    return [(known[mark], visits[mark] / marks.size) for mark in best]


def _partition_fields(sampled: Sampled, model: Any, name: str, series: Series) -> dict[str, Any]:
    tally, draws = sampled.chains.tallies[name], sampled.partitions[name]
    total, priors = tally.changes.size, priors_of(model) | getattr(sampled.kernel, "_priors", {})
    return {
        "change_prob": tally.cuts.sum(0) / total,
        "num_changes_prob": np.bincount(tally.changes.ravel(), minlength=len(series)) / total,
        "index": series.index,
        "draws": draws,
        "_prior": PriorFacts.of(priors[name], len(series)) if name in priors else PriorFacts(),
        "_drifting": sampled.kernel.drifting,
        "_rank": partial(_most_visited, draws, tally.fingerprints),
    }


def _governed(sampled: Sampled, name: str, estimates: dict[str, Any]) -> dict[str, Any]:
    """The estimates that change with one partition: by default, those named after it."""
    own = [key for key in estimates if key == name or key.startswith(f"{name}.")]
    own = getattr(sampled.kernel, "_governed", {}).get(name, own)
    return {key: path for key, path in estimates.items() if key in own}


def _review(sampled: Sampled, names: list[str]) -> tuple[dict[str, dict[str, float]], list[str]]:
    """The diagnostics of the counts and the scalars, and any warnings that they call for."""
    traces = dict(sampled.chains.scalars)
    subjects, misplaced = {name: name for name in traces}, []
    for name in reversed(names):
        tally, where = sampled.chains.tallies[name], "" if name == "all" else f" in {name}"
        quantity = "num_changes" if name == "all" else f"{name}_num_changes"
        traces = {quantity: tally.changes} | traces
        subjects[quantity] = f"the number of changes{where}"
        misplaced += placement_warnings(tally.cuts / sampled.plan.num_samples, f"change{where}")
    diagnostics = {name: diagnose(trace) for name, trace in traces.items()}

    found = convergence_warnings(diagnostics, subjects) or misplaced
    return diagnostics, [warn(sentence) for sentence in found]


def _as_run(model: Any) -> Any:
    if not (isinstance(model, ProductPartition) and has_distribution(model)):
        return model
    from jaxcp.mcmc._inferred import as_sampled  # It imports NumPyro.

    return as_sampled(model)


def fit_chains(series: Series, model: Any, settings: Settings) -> Posterior:
    """Run dispersed chains and summarise them. The caller has switched float64 on."""
    run = _as_run(model)
    if hasattr(run, "check_data"):  # A `ProductPartition` has none, and is already checked.
        run.check_data(series.values)
    stacked, by_name = arrayed(model)
    sampled = run_chains(in_float64(_as_run(stacked)), series.values, settings, by_name)
    estimates = jax.tree.map(lambda paths: paths.mean(0), sampled.chains.means[0])

    named = [name for name in sampled.partitions if name != "all"]
    diagnostics, warnings = _review(sampled, named or ["all"])
    partitions = {
        name: PartitionPosterior(
            estimates=_governed(sampled, name, estimates),
            **_partition_fields(sampled, model, name, series),
        )
        for name in named
    }
    # Keep the scalars in step with the kept draws, so that the two can be read together.
    kept = slice(sampled.plan.stride - 1, None, sampled.plan.stride)
    return Posterior(
        y=series.values,
        name=series.name,
        columns=series.columns,
        model=model,
        method="mcmc",
        estimates=estimates,
        partitions=partitions,
        hyperparameters={name: trace[:, kept] for name, trace in sampled.chains.scalars.items()},
        diagnostics=diagnostics,
        notes=(*series.notes, *model_notes(run, series.values), *warnings),
        _draw_paths=partial(dict, sampled.paths),
        _level=sampled.kernel.level,
        **_partition_fields(sampled, model, "all", series),
    )
