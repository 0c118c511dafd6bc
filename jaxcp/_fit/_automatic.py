"""`fit` with no model."""

import dataclasses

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


def fit_automatic(series: Series, settings: Settings) -> Posterior:
    from jaxcp.models._automatic import choose  # A fit of a given model does without SciPy.

    model, notes = choose(series.values, settings.expected_changes, series.columns)
    block, kept = _unwrapped(model.block, series.values)
    post = fit_model(
        dataclasses.replace(series, values=kept), ProductPartition(block, model.prior), settings
    )
    return dataclasses.replace(post, y=series.values, model=model, notes=(*notes, *post.notes))
