"""How `fit` compiles and calls pure functions."""

import functools
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

T = TypeVar("T")

# XLA keeps to 256 bits by default. Where the processor has wider vectors, tiles gain a quarter.
WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}


def program(function: Callable[..., T], **options: Any) -> Callable[..., T]:
    """`jax.jit` with compiler options, which only an outermost call may have."""
    tuned = jax.jit(function, compiler_options=WIDE_VECTORS, **options)

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        nonlocal tuned
        try:
            return tuned(*arguments)
        except jax.errors.JaxRuntimeError as error:
            if not any(name in str(error) for name in WIDE_VECTORS):
                raise
            tuned = jax.jit(function, **options)  # This compiler does not know the option.
            return tuned(*arguments)

    return call


def _in_x64(function: Callable[..., T], *arguments: Any) -> T:
    with jax.enable_x64(True):
        return function(*arguments)


def deferred(function: Callable[..., T], *arguments: Any) -> Callable[..., T]:
    """Bind arguments to work that is done later or on another thread, where float64 is off."""
    return functools.partial(_in_x64, function, *arguments)


def in_background(function: Callable[..., T], *arguments: Any) -> Future[T]:
    """Compile and run on a second core."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(deferred(function, *arguments))
    pool.shutdown(wait=False)
    return future
