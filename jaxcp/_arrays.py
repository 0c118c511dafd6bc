"""One array namespace for formulas that run both in compiled programs and on the host.

Compiling costs more than a short series' whole analysis. So the built-in blocks and priors write
`xp` for `jax.numpy`, and inside `on_host()` the same code runs on NumPy arrays.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")

_is_on_host = contextvars.ContextVar("is_on_host", default=False)


def is_on_host() -> bool:
    """Whether `xp` is NumPy here."""
    return _is_on_host.get()


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Make `xp` NumPy, in float64. As in JAX, a masked branch may overflow without a warning."""
    token = _is_on_host.set(True)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _is_on_host.reset(token)


class _Namespace:
    def __getattr__(self, name: str) -> Any:
        return getattr(np if _is_on_host.get() else jnp, name)


xp: Any = _Namespace()

_host_capable: set[type] = set()


def host_capable(kind: type[T]) -> type[T]:
    """Mark a class whose formulas use `xp` and broadcast over leading axes."""
    _host_capable.add(kind)
    return kind


@functools.cache
def is_host_capable(kind: type) -> bool:
    """Whether a class has that mark, or overrides no method of a base that has it."""
    marked = next((base for base in kind.__mro__ if base in _host_capable), None)
    return marked is not None and not any(
        hasattr(member, "__get__") and hasattr(marked, name) and not name.startswith("__")
        for added in set(kind.__mro__) - set(marked.__mro__)
        for name, member in vars(added).items()
    )


def jit_unless_on_host(function: Callable[..., T], **options: Any) -> Callable[..., T]:
    """`jax.jit`, or the function as it is inside `on_host()`."""
    jitted = jax.jit(function, **options)

    @functools.wraps(function)
    def either(*arguments: Any, **named: Any) -> T:
        return (function if is_on_host() else jitted)(*arguments, **named)

    return either


def scan(step: Callable, carry: Any, inputs: Any) -> tuple[Any, Any]:
    """`lax.scan` over one array that is not empty, or a Python loop on the host."""
    if not is_on_host():
        return jax.lax.scan(step, carry, inputs)
    outputs = []
    for item in inputs:
        carry, output = step(carry, item)
        outputs.append(output)
    return carry, jax.tree.map(lambda *leaves: np.stack(leaves), *outputs)


def updated(array: Any, index: Any, value: Any) -> Any:
    """`array.at[index].set(value)`."""
    if not is_on_host():
        return array.at[index].set(value)
    array = array.copy()
    array[index] = value
    return array


def tree_where(condition: Any, if_true: Any, if_false: Any) -> Any:
    """Choose between two pytrees by a scalar condition."""
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), if_true, if_false)


def matmul(a: Any, b: Any) -> Any:
    """`a @ b`. Accelerators would otherwise multiply float32 at half precision."""
    return a @ b if is_on_host() else jnp.matmul(a, b, precision="highest")


# A `key` below is a JAX key, or on the host a `numpy.random.Generator`. There is one independent
# draw for each element of the broadcast of the law's parameters and of the arrays in `like`.


def _shape(*arrays: Any) -> tuple[int, ...]:
    return np.broadcast_shapes(*map(np.shape, arrays))


def split_key(key: Any, count: int = 2) -> Any:
    """Keys for independent draws. A generator has state, so it serves for all of them."""
    return [key] * count if is_on_host() else jax.random.split(key, count)


def draw_normal(key: Any, *like: Any, leading: tuple[int, ...] = ()) -> Any:
    """Standard normal draws, with `leading` axes before the broadcast ones."""
    shape = leading + _shape(*like)
    return key.standard_normal(shape) if is_on_host() else jax.random.normal(key, shape)


def draw_uniform(key: Any, *like: Any) -> Any:
    shape = _shape(*like)
    return key.random(shape) if is_on_host() else jax.random.uniform(key, shape)


def draw_exponential(key: Any, *like: Any) -> Any:
    shape = _shape(*like)
    return key.standard_exponential(shape) if is_on_host() else jax.random.exponential(key, shape)


def draw_gamma(key: Any, concentration: Any, *like: Any) -> Any:
    """Gamma draws with rate 1."""
    shape = _shape(concentration, *like)
    if is_on_host():
        return key.standard_gamma(concentration, shape)
    return jax.random.gamma(key, concentration, shape)


def draw_beta(key: Any, a: Any, b: Any, *like: Any) -> Any:
    shape = _shape(a, b, *like)
    return key.beta(a, b, shape) if is_on_host() else jax.random.beta(key, a, b, shape)


def draw_bernoulli(key: Any, probability: Any, *like: Any) -> Any:
    shape = _shape(probability, *like)
    if is_on_host():
        return key.random(shape) < probability
    return jax.random.bernoulli(key, probability, shape)


def draw_binomial(key: Any, trials: Any, probability: Any, *like: Any) -> Any:
    shape = _shape(trials, probability, *like)
    if is_on_host():
        return key.binomial(np.asarray(trials, np.int64), probability, shape)
    return jax.random.binomial(key, trials, probability, shape)


def draw_poisson(key: Any, rate: Any, *like: Any) -> Any:
    shape = _shape(rate, *like)
    if not is_on_host():
        return jax.random.poisson(key, rate, shape)
    # NumPy refuses a rate near the largest integer, where the noise is a billionth of it.
    is_ordinary = rate < 1e18
    return np.where(is_ordinary, key.poisson(np.where(is_ordinary, rate, 0), shape), rate)
