"""The families for counts, for binary data, and for values without any noise."""

import dataclasses
from collections.abc import Iterator
from functools import partial

import numpy as np
from jaxtyping import Float

from jaxcp._automatic._grid import Table, integrate
from jaxcp._automatic._reading import NO_CHANGE, Reading, both_readings
from jaxcp._automatic._view import View
from jaxcp._fields import unchecked
from jaxcp.blocks import Bernoulli, NegativeBinomial, Normal, Poisson

_LOG_CONCENTRATIONS = np.log(0.1) + np.log(3) * np.arange(8)
_LARGEST_COUNT = 1e9  # Beyond this, differences of log gamma functions are rounding error.


def is_binary(values: Float[np.ndarray, " size"]) -> bool:
    return bool(np.isin(values, (0, 1)).all())


def is_counts(values: Float[np.ndarray, " size"]) -> bool:
    return bool(((values == values.round()) & (values >= 0) & (values < _LARGEST_COUNT)).all())


def _as_mass(view: View) -> View:
    """The view for blocks that give probabilities, and so need no unit of rounding."""
    log_rest = np.where(np.isnan(view.values), view.log_rest, 0)
    return dataclasses.replace(view, log_rest=log_rest)


def binary_readings(view: View) -> list[Reading]:
    view, block = _as_mass(view), Bernoulli(1, 1)
    (table,) = view.grid.table(block, view.seen).T
    return both_readings(view.grid, table, view, "binary", lambda: block)


def _overdispersed(view: View, rate: float, table: Table) -> Iterator[Reading]:
    """With and without changes, averaged over the concentrations, each of which has a column."""
    evidence = view.grid.evidence(table)
    for logs in (evidence.changed, evidence.unchanged):
        log_evidence, best, log_concentration = integrate(_LOG_CONCENTRATIONS, logs)
        points = NO_CHANGE
        if logs is evidence.changed:
            points = view.grid.best_changepoints(table[:, best], evidence.odds[best])
        yield Reading(
            view=view,
            family="counts",
            noise=("overdispersed",),
            log_evidence=log_evidence,
            changepoints=points,
            build=partial(NegativeBinomial, 1, rate, float(np.exp(log_concentration))),
        )


def count_readings(view: View, counts: Float[np.ndarray, " n"]) -> list[Reading]:
    """The rate's prior has the series' mean as its own, and the weight of one event."""
    view, rate = _as_mass(view), len(view.positions) / max(counts[view.positions].sum(), 1)
    poisson, concentrations = Poisson(1, rate), np.exp(_LOG_CONCENTRATIONS)
    mixed = unchecked(NegativeBinomial, shape=1.0, rate=rate, concentration=concentrations)
    # The wrappers take the counts themselves, since a cycle multiplies their exposure.
    tables = [view.grid.table(view.wrap(own), counts[view.positions]) for own in (poisson, mixed)]
    plain = both_readings(view.grid, tables[0][:, 0], view, "counts", lambda: poisson)
    return [*plain, *_overdispersed(view, rate, tables[1])]


def noiseless_readings(view: View) -> list[Reading]:
    """Every run of equal values is a block, whose value is any within the range."""
    values, prior = view.seen, view.frame.prior
    points = view.positions[1:][np.diff(values) != 0]
    lengths = np.diff([0, *points, len(view.values)])
    if len(points) and (2 * len(lengths) > len(values) or lengths.min() < prior.min_length):
        return []
    odds, log_masses = prior.odds(len(values) - 1)
    log_partition = len(points) * np.log(odds) - (len(values) - 1) * np.log1p(odds) + log_masses
    unit = np.sqrt(12 * view.rounding)
    log_values = -len(lengths) * np.log1p(np.ptp(values) / unit) if len(points) else 0.0
    # The variance stands for zero. Values that are all alike have no scale but their own size.
    variance = (
        np.clip(1e-4 * unit if len(points) else 1e-6 * (abs(values[0]) or 1), 1e-150, 1e150) ** 2
    )
    kappa, shape = variance / (values.var() if len(points) else 4 * variance), len(values) + 2.0
    return [
        Reading(
            view=_as_mass(view),
            family="level",
            noise=("noiseless",),
            log_evidence=float(np.logaddexp.reduce(log_partition) + log_values),
            changepoints=points,
            build=partial(Normal, float(values.mean()), kappa, shape, shape * variance),
        )
    ]
