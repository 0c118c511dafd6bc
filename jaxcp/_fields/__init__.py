"""The fields of models: what each may hold, and what follows from that.

A field declares its support, its axes and whether it is a location. Checks, batch shapes,
unconstrained coordinates and printing all read that declaration.
"""

from jaxcp._fields._build import replaced, unchecked
from jaxcp._fields._checks import (
    CheckedModule,
    require_arguments,
    require_count,
    require_entries,
    require_fixed,
    require_integer,
    require_lengths,
    require_level,
    require_one_column,
    require_single,
)
from jaxcp._fields._declaration import (
    Hyperparameter,
    has_distribution,
    hyperparameter,
    is_distribution,
    is_traced,
    location,
    value_at,
)
from jaxcp._fields._describe import Described, describe
from jaxcp._fields._leaves import Leaf, leaves_of
from jaxcp._fields._support import (
    BELOW_ONE,
    COUNT,
    NOT_NEGATIVE,
    POSITIVE,
    PROBABILITY,
    REAL,
    UNIT_INTERVAL,
    UP_TO_ONE,
    Support,
)

__all__ = [
    "BELOW_ONE", "COUNT", "NOT_NEGATIVE", "POSITIVE", "PROBABILITY", "REAL", "UNIT_INTERVAL",
    "UP_TO_ONE",
    "CheckedModule", "Described", "Hyperparameter", "Leaf", "Support", "describe",
    "has_distribution", "hyperparameter", "is_distribution", "is_traced", "leaves_of", "location",
    "replaced", "require_arguments", "require_count", "require_entries", "require_fixed",
    "require_integer", "require_lengths", "require_level", "require_one_column", "require_single",
    "unchecked", "value_at",
]  # fmt: skip
