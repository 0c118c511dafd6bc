"""Four classic series. docs/datasets.md gives their sources.

>>> from jaxcp import datasets
>>> int(datasets.load("coal").sum())
191
"""

from importlib import resources
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["NAMES", "load"]

NAMES = ("coal", "nile", "real_interest_rate", "us_gdp_growth")


def load(name: str) -> "pd.Series":
    """One of `NAMES`, indexed by its years or quarters."""
    from jaxcp.io import read_series

    if name not in NAMES:
        raise ValueError(f"there is no data set {name!r}. Choose from {', '.join(NAMES)}")
    with resources.as_file(resources.files(__name__) / f"{name}.csv") as path:
        return read_series(path)
