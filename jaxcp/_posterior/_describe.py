"""A model as the Python expression that builds it."""

import dataclasses
from typing import Any

import numpy as np

from jaxcp._hyperparameters import is_distribution

_PUBLIC_HOMES = ("blocks", "priors")
_LOCATIONS = ("loc", "mean", "mu0")
_LONGEST_ARRAY = 8
_LONGEST_LIST = 100


def describe(value: Any) -> str:
    """With `from jaxcp import *`, this rebuilds a model, long arrays and distributions aside."""
    if is_distribution(value):
        names = [name for name in value.arg_constraints if name in vars(value)]
        return _call(f"dist.{type(value).__name__}", {name: getattr(value, name) for name in names})
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        package, _, rest = type(value).__module__.partition(".")
        home = rest.partition(".")[0]
        prefix = f"{home}." if package == "jaxcp" and home in _PUBLIC_HOMES else ""
        fields = sorted(dataclasses.fields(value), key=lambda field: field.kw_only is True)
        given = {f.name: getattr(value, f.name) for f in fields if f.init and f.repr}
        defaults = {f.name: describe(f.default) for f in fields}
        given = {name: item for name, item in given.items() if describe(item) != defaults[name]}
        return _call(prefix + type(value).__name__, given)
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {describe(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        if len(value) > _LONGEST_LIST:
            return f"<{len(value)} values>"
        return "[" + ", ".join(map(describe, value)) + "]"
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        array = np.asarray(value)
        return describe(array.tolist()) if array.size <= _LONGEST_ARRAY else f"<array{array.shape}>"
    if isinstance(value, float):
        return f"{value:.6g}"
    return getattr(value, "__name__", None) or (value if type(value) is Described else repr(value))


class Described(str):
    """Stands for a model of which only the description is at hand."""


def _call(name: str, arguments: dict[str, Any]) -> str:
    shown = {key: describe(value) for key, value in arguments.items()}
    variance = arguments.get("scale", arguments.get("variance"))
    for key in _LOCATIONS:
        if isinstance(arguments.get(key), float):
            shown[key] = _location(arguments[key], variance)
    return f"{name}(" + ", ".join(f"{key.lstrip('_')}={text}" for key, text in shown.items()) + ")"


def _location(value: float, variance: Any) -> str:
    """As many digits as the noise about it calls for, or all of them if that is unknown."""
    tolerance = 1e-5 * variance**0.5 if isinstance(variance, float) else 0
    candidates = (f"{value:.{digits}g}" for digits in range(6, 18))
    return next(text for text in candidates if abs(float(text) - value) <= tolerance)
