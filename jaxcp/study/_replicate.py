"""One replicate of a study, as a traced function of its number."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree, UInt32

from jaxcp.study import _marks
from jaxcp.study._grid import Grid
from jaxcp.study._layout import Layout, arrays_in, describe

_NUM_SAMPLED = 32


def replicate_keys(key: PRNGKeyArray, index: ArrayLike) -> tuple[PRNGKeyArray, PRNGKeyArray]:
    """The keys that `run` gives to `simulate` and to `analyse` in one replicate.

    Use them to look at a replicate on its own. Random draws differ between precisions, so do that
    inside `jax.enable_x64(True)` unless the study ran in float32. Every cell of a grid gets the
    same two keys.

    Args:
        key: The study's key.
        index: The replicate's index, from 0.

    Returns:
        The key for `simulate`, and the key for `analyse`.
    """
    simulate_key, analyse_key = jax.random.split(jax.random.fold_in(key, index))
    return simulate_key, analyse_key


class Design(NamedTuple):
    """What a study consists of.

    With `num_keys` above 1, that many consecutive numbers analyse one fit's series, each with a
    key that the study itself does not use.
    """

    simulate: Callable[..., Any]
    analyse: Callable[..., PyTree]
    key: PRNGKeyArray
    grid: Grid
    on_host: bool = False
    num_keys: int = 1


class Replicate:
    """`simulate` and `analyse`, traced once at the ambient precision.

    Attributes:
        jaxpr: The program, as a function of the fit's number.
        layout: A description of the result.
        kept: Which leaves of the result are stored.
        is_opaque: Whether part of the work is hidden from the program.
        reasons: Why a replicate may be marked as failed.
    """

    is_opaque = False

    def __init__(self, design: Design) -> None:
        self.key, self.grid, num_keys = _typed_key(design.key), design.grid, design.num_keys
        # As plain numbers the key is tied to no device.
        key_data = np.asarray(jax.random.key_data(self.key))
        generator = jax.random.key_impl(self.key)

        @jax.jit
        def replicate(index: UInt32[Array, ""]) -> PyTree:
            root, setting = jax.random.wrap_key_data(jnp.asarray(key_data), impl=generator), []
            if num_keys > 1:
                index, turn = jnp.divmod(index, np.uint32(num_keys))
            if self.grid:
                index, cell = jnp.divmod(index, np.uint32(self.grid.size))
                setting = [self.grid.traced_setting(cell)]
            simulate_key, analyse_key = replicate_keys(root, index)
            if num_keys > 1:
                analyse_key = jax.random.fold_in(analyse_key, turn)
            y = design.simulate(simulate_key, *setting)
            for position, leaf in enumerate(filter(_is_numeric_tracer, jax.tree.leaves(y))):
                _marks.mark(leaf, _marks.DATA, str(position))
            try:
                result = design.analyse(analyse_key, y, *setting)
            except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as e:
                raise TypeError(
                    "analyse needs the values of an array, but a study traces it as jax.jit does. "
                    "Use study.posterior_summary and jax.numpy, or pass on_host=True to run "
                    "ordinary Python such as jaxcp.fit."
                ) from e
            return jax.tree_util.tree_map_with_path(lambda *x: jnp.asarray(as_result(*x)), result)

        self.jaxpr, shapes = jax.make_jaxpr(replicate, return_shape=True)(np.uint32(0))
        self.reasons = _marks.texts(self.jaxpr.jaxpr, _marks.FAILED)
        self.expect(shapes)

    def expect(self, shapes: PyTree) -> None:
        """Take this pytree of shapes for the form of every result."""
        if not jax.tree.leaves(shapes):
            raise ValueError(f"analyse must return at least one array, but returned {shapes!r}.")
        self.shapes, self.layout = shapes, describe(shapes)
        self.kept = list(range(len(jax.tree.leaves(shapes))))

    def narrow_to(self, layout: Layout) -> list[str]:
        """Leave out the fields that a result's classes have gained since `layout`. Name them."""
        stored, own = dict(arrays_in(layout)), dict(arrays_in(self.layout))
        paths = [path for path, _ in jax.tree.leaves_with_path(self.shapes)]
        added = {name: path for name, path in zip(own, paths, strict=True) if name not in stored}
        is_field = lambda step: isinstance(step, jax.tree_util.GetAttrKey)  # noqa: E731
        if stored.items() != {name: own[name] for name in own if name not in added}.items():
            return []
        if not added or not all(any(map(is_field, path)) for path in added.values()):
            return []
        self.layout, self.kept = layout, [list(own).index(name) for name in stored]
        return list(added)

    def unflatten(self, leaves: list[np.ndarray]) -> PyTree:
        every, structure = jax.tree.flatten(self.shapes)
        known = dict(zip(self.kept, leaves, strict=True))
        return jax.tree.unflatten(structure, map(known.get, range(len(every))))

    def leaves(self, number: UInt32[Array, ""]) -> list[Array]:
        """The flattened result, and then a flag for each of `reasons`."""
        outputs, marked = _marks.evaluate(self.jaxpr, [number], _marks.FAILED)
        flags = [
            jnp.array([jnp.any(flag) for text, flag in marked if text == reason], bool).any()
            for reason in self.reasons
        ]
        return [*(outputs[i] for i in self.kept), *flags]

    @functools.cached_property
    def data_sample(self) -> list[list[float]]:
        """A few numbers from each array that the first and the last cell simulate first."""
        count = len(_marks.texts(self.jaxpr.jaxpr, _marks.DATA))
        marked = functools.partial(_marks.evaluate, self.jaxpr, kind=_marks.DATA, stop_after=count)
        data = jax.jit(lambda number: [value for _, value in marked([number])[1]])
        cells = sorted({0, self.grid.size - 1}) if count else []
        try:
            arrays = [np.ravel(x).real * 1.0 for cell in cells for x in data(np.uint32(cell))]
        except (RuntimeError, ValueError):  # The run reports a replicate that raises.
            return []
        return [
            [np.nansum(part).item() for part in np.array_split(array, _NUM_SAMPLED) if part.size]
            for array in arrays
        ]


def _is_numeric_tracer(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer) and not jnp.issubdtype(leaf.dtype, jax.dtypes.extended)


def _typed_key(key: Any) -> PRNGKeyArray:
    dtype = getattr(key, "dtype", None)
    if dtype is not None and dtype == np.uint32 and key.ndim:
        key = jax.random.wrap_key_data(key)
    elif dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), got {key!r}.")
    if key.shape:
        raise ValueError(f"key must be a single key, got an array of shape {key.shape}.")
    if "rbg" in str(jax.random.key_impl(key)):
        raise ValueError(
            "The draws of an rbg key change under vmap, so results would depend on the batching. "
            "Use jax.random.key(seed, impl='threefry2x32')."
        )
    return key


def as_result(path: Any, leaf: Any) -> Any:
    """Refuse a leaf that cannot be stacked and stored."""
    dtype = getattr(leaf, "dtype", None)
    if isinstance(leaf, int | float | complex) or getattr(dtype, "kind", None) in tuple("biufc"):
        return leaf
    raise TypeError(
        f"analyse must return a pytree of booleans and NumPy's kinds of number, but "
        f"result{jax.tree_util.keystr(path)} is of type {dtype or type(leaf).__name__}."
    )
