"""A JSON description of one replicate's result, so that stored results need no pickle."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import jax
from jaxtyping import PyTree

Layout: TypeAlias = dict[str, Any]


def describe(tree: PyTree) -> Layout:
    """Describe a pytree of shapes. Named tuples and modules become dicts of their fields."""
    if tree is None:
        return {"type": "none"}
    if isinstance(tree, jax.ShapeDtypeStruct):
        return {"type": "array", "shape": list(tree.shape), "dtype": tree.dtype.name}
    pairs, _ = jax.tree_util.tree_flatten_with_path(tree, is_leaf=lambda node: node is not tree)
    children = [describe(child) for _, child in pairs]
    if type(tree) in (list, tuple):
        return {"type": type(tree).__name__, "children": children}
    return {"type": "dict", "keys": [_label(path[0]) for path, _ in pairs], "children": children}


def arrays_in(layout: Layout, path: str = "result") -> Iterator[tuple[str, Layout]]:
    """The name and description of each array, in JAX's leaf order."""
    if layout["type"] == "array":
        yield path, layout
    children = layout.get("children", [])
    for key, child in zip(layout.get("keys", range(len(children))), children, strict=True):
        yield from arrays_in(child, f"{path}[{hashable(key)!r}]")


def summarise(layout: Layout) -> str:
    """The names, types and shapes of the arrays, for a message."""
    return ", ".join(f"{name}: {each['dtype']}{each['shape']}" for name, each in arrays_in(layout))


def build(layout: Layout, leaves: Iterator[Any]) -> PyTree:
    """Arrange leaves as the layout says."""
    if layout["type"] == "none":
        return None
    if layout["type"] == "array":
        return next(leaves)
    children = [build(child, leaves) for child in layout["children"]]
    if layout["type"] == "dict":
        return dict(zip(map(hashable, layout["keys"]), children, strict=True))
    return tuple(children) if layout["type"] == "tuple" else children


def _label(entry: Any) -> Any:
    field = next((name for name in ("key", "name", "idx") if hasattr(entry, name)), None)
    return _jsonable(getattr(entry, field) if field else entry)


def _jsonable(key: Any) -> Any:
    if isinstance(key, tuple):
        return [_jsonable(part) for part in key]
    key = key.item() if hasattr(key, "item") else key
    return key if isinstance(key, str | int | float | None) else str(key)


def hashable(key: Any) -> Any:
    """A key or label from JSON, with tuples for its lists."""
    return tuple(map(hashable, key)) if isinstance(key, list) else key
