"""Compile a loop-heavy function to a single CPU kernel.

XLA's CPU runtime launches each fused operation separately, and a sampler's operations are so
small that the launches cost more than the work. XLA avoids that for tiny loops by marking them to
be emitted as one native function. Here the same mark goes on a whole function. It changes speed
and nothing else, and is left off wherever it is not known to work, or if JAXCP_ONE_KERNEL is 0.
"""

import contextvars
import functools
import os
import platform
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jaxtyping import Array, Bool

from jaxcp import _devices

Function = TypeVar("Function", bound=Callable[..., Any])

_FIRST_UNTESTED_JAX = (0, 13)
_TESTED_PROCESSORS = ("x86_64", "amd64")
_LONGEST_REDUCTION = 1024  # XLA hands those of 4,096 floats or more to a library.
# What XLA's single-function emitter handles. It has no scatter, sort or library call.
_SUPPORTED = frozenset(
    """abs add add_any and argmax argmin atan bitcast_convert_type broadcast_in_dim ceil clamp
    closed_call clz concatenate cond convert_element_type copy cos cosh cospi cumlogsumexp cummax
    cummin cumsum custom_jvp_call custom_vmap_call digamma div dynamic_slice dynamic_update_slice
    empty eq erf erf_inv erfc exp exp2 expm1 floor fma fmuladd gather ge gt integer_pow iota
    is_finite jit le lgamma log log1p log2 logistic lt max min mul name ne neg not one_minus_square
    or pad platform_index polynomial pow random_bits random_fold_in random_gamma random_split
    random_unwrap random_wrap reduce_and reduce_max reduce_min reduce_or reduce_sum rem reshape rev
    round rsqrt scan select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh
    sinpi slice split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack
    while xla_metadata_value xor""".split()  # noqa: SIM905
)
# While one such function is being traced, the others that it has called.
_enclosed: contextvars.ContextVar[list | None] = contextvars.ContextVar("enclosed", default=None)


def _is_enabled() -> bool:
    is_wanted = os.environ.get("JAXCP_ONE_KERNEL") != "0"
    is_tested = platform.machine().lower() in _TESTED_PROCESSORS
    return is_wanted and is_tested and jax.__version_info__ < _FIRST_UNTESTED_JAX


def unsupported(jaxpr: Any) -> set[str]:
    """The operations that keep a program from being one kernel."""
    names = set()
    for equation in jaxpr.eqns:
        names |= {equation.primitive.name} - _SUPPORTED
        if equation.primitive.name.startswith(("reduce_", "cum")):
            operand = equation.invars[0].aval
            if operand.size > _LONGEST_REDUCTION and jnp.issubdtype(operand.dtype, jnp.floating):
                names.add("a long reduction")
        for inner in core.jaxprs_in_params(equation.params):
            names |= unsupported(inner)
    return names


def _is_key(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def _disguised(inputs: list[Array]) -> list[Array]:
    """The same values, of which the compiler can no longer tell that any is a constant."""
    five = jnp.int32(5)
    one = lax.while_loop(lambda k: k > 1, lambda k: jnp.where(k % 2, 3 * k + 1, k // 2), five)
    return [value + (one == 0) for value in inputs]


def _never(inputs: list[Array]) -> Bool[Array, ""]:
    """False, in a way that the compiler cannot tell without reading every input."""
    total = sum((value.ravel()[0] > 0 for value in inputs), jnp.uint32(0))
    return total * total % 4 == 3


def _call_marked(program: Callable[[list[Array]], list[Array]], inputs: list[Array]) -> list[Array]:
    """XLA aborts if a marked call ends up not reading an input, so see that it reads them all.

    An input goes unread if nothing depends on it, or if it is a constant, which XLA copies in.
    """

    def restore(like: Array, rest: Iterator[Array]) -> Array:
        if not like.size:
            return jnp.zeros(like.shape, like.dtype)
        if _is_key(like):
            return jax.random.wrap_key_data(next(rest), impl=jax.random.key_impl(like))
        return next(rest)

    def guarded(numbers: list[Array]) -> list[Array]:
        rest = iter(numbers)
        restored = [restore(like, rest) for like in inputs]
        blanks = [jnp.zeros_like(like) for like in jax.eval_shape(program, restored)]
        return lax.cond(_never(numbers), lambda _: blanks, program, restored)

    numbers = [jax.random.key_data(x) if _is_key(x) else x for x in inputs if x.size]
    outputs = jax.jit(guarded)(_disguised(numbers))
    return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")


def _as_one_kernel(function: Callable[..., Any], *args: Any) -> Any:
    # Passing the arguments by closure leaves a program whose inputs are all that it depends on.
    trace = lambda: jax.make_jaxpr(lambda: function(*args), return_shape=True)()  # noqa: E731
    nested: list[Callable] = []
    outer = _enclosed.set(nested)
    try:
        closed, shapes = trace()
    finally:
        _enclosed.reset(outer)
    is_markable = _is_enabled() and not unsupported(closed.jaxpr)
    if nested and not is_markable:
        closed, shapes = trace()  # The functions inside may still qualify on their own.

    # JAX would look for the name of a `partial` by printing the whole jaxpr, which is slow.
    @jax.jit
    def program(inputs: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(closed.jaxpr, inputs)

    # Batching would turn updates into scatters, and make every chain wait for the slowest.
    @sequential_vmap
    def call(inputs: list[Array]) -> list[Array]:
        return _call_marked(program, inputs) if is_markable else program(inputs)

    outputs = call([jnp.asarray(value) for value in closed.consts])
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def one_kernel(function: Function) -> Function:
    """Jit a function of pytrees of arrays. On a CPU it is one kernel, and its `vmap` is a loop."""
    plain, marked = jax.jit(function), jax.jit(functools.partial(_as_one_kernel, function))

    def in_form(*args: Any) -> Any:
        if (nested := _enclosed.get()) is not None:
            nested.append(function)
        return marked(*args) if nested is None and not _devices.is_wide() else plain(*args)

    in_either_form = _devices.per_device(in_form)

    @functools.wraps(function)
    def wrapped(*args: Any) -> Any:
        return in_form(*args) if _devices.form.value else in_either_form(*args)

    return cast(Function, wrapped)
