"""How the drivers compile and call pure functions: on which device, and in what precision."""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")

# XLA keeps to 256 bits by default. Where the processor has wider vectors, tiles gain a quarter.
_WIDE_VECTORS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
_WITH_FLOAT64 = ("cpu", "gpu", "cuda", "rocm")
_PROBE = (2**20 + 1) * 2.0**100  # Its square is exact in float64.


def platform() -> str:
    """The kind of device on which programs run here."""
    device = jax.config.values["jax_default_device"] or jax.default_backend()
    return getattr(device, "platform", str(device))


def cpu_device() -> Any:
    """The CPU, or None if JAX has been told not to use it."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


@functools.cache
def _cpu_options() -> dict[str, Any]:
    try:
        jax.jit(lambda: None).lower().compile(_WIDE_VECTORS)
    except jax.errors.JaxRuntimeError:
        return {}
    return _WIDE_VECTORS


def compiler_options() -> dict[str, Any]:
    """The options for an outermost program, if it is for a CPU whose compiler knows them."""
    return _cpu_options() if platform() == "cpu" else {}


def quick_options(level: int) -> dict[str, Any]:
    """The options for a CPU program that takes far longer to compile than to run."""
    options: dict[str, Any] = {"xla_backend_optimization_level": level}
    if jax.__version_info__[:2] == (0, 10):  # Later releases have only the slower emitters.
        options["xla_cpu_use_fusion_emitters"] = False
    return options


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    """For work that makes many objects and frees few, such as tracing. To collect is a waste."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def program(function: Callable[..., T], **options: Any) -> Callable[..., T]:
    """`jax.jit` with those options. It waits for the first call, since that starts a backend."""
    jitted = functools.cache(
        lambda _: jax.jit(function, compiler_options=compiler_options(), **options)
    )
    return functools.wraps(function)(lambda *arguments: jitted(platform())(*arguments))


@functools.cache
def _has_float64(name: str) -> bool:
    """Whether the current device, of this kind, has float64's digits and its range.

    A TPU has nearly the digits, in pairs of float32, but not the range.
    """
    if name in _WITH_FLOAT64:
        return True
    try:
        with jax.enable_x64(True):
            return float(jax.jit(lambda x: x * x)(np.float64(_PROBE))) == _PROBE**2
    except (RuntimeError, TypeError, ValueError):
        return False


@contextlib.contextmanager
def float64_scope() -> Iterator[tuple[str, ...]]:
    """Switch float64 on, moving to the CPU if the device has none. It yields notes that say so."""
    if _has_float64(name := platform()):
        with jax.enable_x64(True):
            yield ()
        return
    cause = f"The {name} device has no usable float64"
    if (cpu := cpu_device()) is None:
        with jax.enable_x64(False):
            yield (f"{cause} and JAX may not use the CPU, so compiled steps ran in float32.",)
    else:
        with jax.default_device(cpu), jax.enable_x64(True):
            yield (f"{cause}, so this ran on the CPU.",)


def _in_float64(function: Callable[..., T], *arguments: Any) -> T:
    with float64_scope():
        return function(*arguments)


def deferred(function: Callable[..., T], *arguments: Any) -> Callable[..., T]:
    """Bind arguments to work that is done later or on another thread, outside `float64_scope`."""
    return functools.partial(_in_float64, function, *arguments)
