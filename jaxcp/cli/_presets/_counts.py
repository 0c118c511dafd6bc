"""Successes out of trials, and counts over an exposure."""

import dataclasses

import numpy as np

from jaxcp import blocks
from jaxcp._numerics import MEDIAN_CHI_SQUARED
from jaxcp._posterior._series import Series, label_text


def counts_block(series: Series, kind: str, sizes: np.ndarray) -> tuple[Series, blocks.Block]:
    """The series with any notes, and a block whose prior mean is the overall share or rate."""
    notes = list(series.notes)
    if (lost := np.flatnonzero(np.isnan(sizes) & ~np.isnan(series.values))).size:
        first = label_text(series.index, lost[:1])[0]
        notes.append(
            f"Rows that lack their {kind} count as missing: {lost.size}, first at {first}."
        )
    y, sizes = np.where(np.isnan(sizes), np.nan, series.values), np.nan_to_num(sizes)
    seen = ~np.isnan(y) & (sizes > 0)
    if not seen.any():
        raise ValueError(f"no row has both a value and {kind} above 0")
    events, total = np.abs(y[seen]).sum(), sizes[seen].sum()
    block: blocks.Block
    if kind == "trials":
        successes, failures = events + 1, max(total - events, 0) + 1
        rarer = min(successes, failures)
        block = blocks.Binomial(successes / rarer, failures / rarer, sizes)
    else:
        block = blocks.Poisson(1, total / max(events, 1), sizes)
    block.check_data(y)
    notes += _dispersion_notes(y[seen], sizes[seen], kind)
    return dataclasses.replace(series, values=y, notes=tuple(notes)), block


def _dispersion_notes(y: np.ndarray, sizes: np.ndarray, kind: str) -> list[str]:
    """Compare neighbours, whose difference a few changes leave alone, with what chance allows."""
    pooled = (y[1:] + y[:-1]) / (sizes[1:] + sizes[:-1])
    variance = pooled * (1 - pooled if kind == "trials" else 1) * (1 / sizes[1:] + 1 / sizes[:-1])
    squares = np.diff(y / sizes)[variance > 0] ** 2 / variance[variance > 0]
    if len(squares) < 10 or len(squares) < len(variance) / 2:
        return []
    ratio = np.median(squares) / MEDIAN_CHI_SQUARED
    # The logarithm of that ratio has a standard error of about 2.6 / √n.
    if np.log(max(ratio, 1)) < np.log(1.5) + 2 * 2.6 / len(squares) ** 0.5:
        return []
    return [
        f"Neighbouring rows vary about {ratio:.0f} times as much as chance alone allows, so some "
        f"changes may be false. Fit a column of values divided by their {kind}, without --{kind}."
    ]
