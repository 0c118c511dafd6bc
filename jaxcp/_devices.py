"""Let the form of a program follow the device that it is compiled for.

A CPU is best at short sequential loops that stop early. An accelerator is best at wide operations,
and waits for the host on every trip of a loop whose length it does not know. So some functions
have a sequential form and a wide one, which give the same result up to rounding.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxcp._arrays import tree_where
from jaxcp._fences import call_fenced

T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., Any])

# `with form("wide")` or `with form("sequential")` fixes the form for any device. Outside both,
# the choice waits for the compiler. `jax.jit` keeps a program for each value.
form = jax.make_user_context(None)


def is_wide() -> bool:
    """Which form is being traced. Ask only inside a `per_device` function."""
    return form.value == "wide"


def _in_form(name: str, function: Callable[..., T], *args: Any) -> T:
    with form(name):
        return function(*args)


def by_device(sequential: Callable[[], T], wide: Callable[[], T]) -> T:
    """The result of one of two forms. Outside a `per_device` function, this traces both."""
    if form.value is not None:
        return wide() if is_wide() else sequential()
    return lax.platform_dependent(
        cpu=functools.partial(_in_form, "sequential", sequential),
        default=functools.partial(_in_form, "wide", wide),
    )


def unrolled(loop: Callable[..., T], unroll: int) -> T:
    """`loop(unroll=unroll)` on a GPU, where that saves launches. Elsewhere it only slows the
    compiler, above all where a TPU emulates float64.
    """
    if unroll == 1:
        return loop()
    on_gpu = functools.partial(loop, unroll=unroll)
    return lax.platform_dependent(cuda=on_gpu, rocm=on_gpu, default=loop)


def bounded_while(
    keeps_going: Callable[[T], Any], body: Callable[[T], T], state: T, trips: int
) -> T:
    """`lax.while_loop` for a loop that ends within `trips`. The wide form makes them all."""

    def masked(_: Any, state: T) -> T:
        return tree_where(keeps_going(state), body(state), state)

    return by_device(
        lambda: lax.while_loop(keeps_going, body, state),
        lambda: lax.fori_loop(0, trips, masked, state),
    )


def cond(condition: Any, if_true: Callable[[], T], otherwise: T) -> T:
    """`lax.cond`. The wide form always does the work, since a branch would wait for the host."""
    return by_device(
        lambda: lax.cond(condition, if_true, lambda: otherwise),
        lambda: tree_where(condition, if_true(), otherwise),
    )


# A call that is traced only when it is lowered, so that a CPU never pays to trace a wide form.
_deferred = core.Primitive("deferred_call")
_deferred.multiple_results = True
_deferred.def_impl(lambda *args, function, results: function(*args))
_deferred.def_abstract_eval(lambda *args, function, results: results)
mlir.register_lowering(_deferred, mlir.lower_fun(_deferred.impl, multiple_results=True))


def _batch(args: list, axes: list, *, function: Callable, results: tuple) -> tuple[list, list]:
    size = next(x.shape[axis] for x, axis in zip(args, axes, strict=True) if axis is not None)
    stacked = tuple(core.unmapped_aval(size, 0, result) for result in results)
    batched = _deferred.bind(*args, function=jax.vmap(function, tuple(axes)), results=stacked)
    return batched, [0] * len(results)


batching.primitive_batchers[_deferred] = _batch
ad.primitive_jvps[_deferred] = lambda primals, tangents, *, function, results: jax.jvp(
    function, tuple(primals), tuple(map(ad.instantiate_zeros, tangents))
)


def _in_either_form(function: Callable[..., T], *args: Any) -> T:
    leaves, layout = jax.tree.flatten(args)
    has_x64 = jnp.result_type(float) == jnp.float64
    traced, shapes = jax.make_jaxpr(
        functools.partial(_in_form, "sequential", function), return_shape=True
    )(*args)

    def flat(*leaves: Any) -> list:
        results = _in_form("wide", function, *jax.tree.unflatten(layout, leaves))
        return list(map(jnp.asarray, jax.tree.leaves(results)))  # A derivative needs arrays.

    def wide(*leaves: Any) -> list:
        with jax.enable_x64(has_x64):
            return call_fenced(flat, *leaves) if has_x64 else flat(*leaves)

    # Traced values that the function closes over will be gone by the time it is lowered.
    can_wait = not traced.effects and not any(isinstance(x, jax.core.Tracer) for x in traced.consts)
    later = functools.partial(_deferred.bind, function=wide, results=tuple(traced.out_avals))
    results = lax.platform_dependent(
        *leaves, cpu=core.jaxpr_as_fun(traced), default=later if can_wait else wide
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def per_device(function: Function) -> Function:
    """Jit a function of pytrees of arrays, in the form for the device that it is compiled for."""
    plain, either = jax.jit(function), jax.jit(functools.partial(_in_either_form, function))

    @functools.wraps(function)
    def wrapped(*args: Any) -> Any:
        return either(*args) if form.value is None else plain(*args)

    return cast(Function, wrapped)
