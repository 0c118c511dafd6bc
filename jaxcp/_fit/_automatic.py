"""`fit` with no model."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxcp._fit._routes import fit_model
from jaxcp._fit._settings import Settings
from jaxcp._model import ProductPartition
from jaxcp._posterior import Posterior
from jaxcp._posterior._series import Series
from jaxcp.blocks import Block, Columns
from jaxcp.blocks._ignoring import Ignoring


def _unwrapped(block: Block, y: np.ndarray) -> tuple[Block, np.ndarray]:
    """The same likelihood with NaN in place of `Ignoring`, whose positions are compiled in."""
    if isinstance(block, Columns):
        inner, columns = zip(*map(_unwrapped, block.blocks, y.T), strict=True)
        return Columns(dict(zip(block.names, inner, strict=True))), np.stack(columns, 1)
    return (block.block, block.kept(y)) if isinstance(block, Ignoring) else (block, y)


def prepare(
    series: Series, settings: Settings
) -> tuple[Series, ProductPartition, Callable[[Posterior], Posterior]]:
    """The series and the model to fit, and what makes their posterior that of the chosen model."""
    from jaxcp.models._automatic import choose  # A fit of a given model does without SciPy.

    model, notes = choose(series.values, settings.expected_changes, series.columns)
    block, kept = _unwrapped(model.block, series.values)

    def finish(post: Posterior) -> Posterior:
        return post._with(y=series.values, model=model, notes=(*notes, *post.notes))

    return dataclasses.replace(series, values=kept), ProductPartition(block, model.prior), finish


def fit_automatic(series: Series, settings: Settings) -> Posterior:
    kept, model, finish = prepare(series, settings)
    return finish(fit_model(kept, model, settings))
