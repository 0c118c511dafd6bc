"""Compile a loop-heavy function to a single CPU kernel.

XLA's CPU runtime launches each fused operation separately, and a sampler's operations are so
small that the launches cost more than the work. XLA avoids that for tiny loops by marking them to
be emitted as one native function. Here the same mark goes on a whole function. It changes speed
and nothing else, and is left off wherever it is not known to work.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

Function = TypeVar("Function", bound=Callable[..., Any])

_FIRST_UNTESTED_JAX = (0, 13)
# What XLA's single-function emitter handles. It has no scatter, sort or library call.
_SUPPORTED = frozenset(
    """abs add and argmax argmin bitcast_convert_type broadcast_in_dim ceil clamp closed_call clz
    concatenate cond convert_element_type copy cos cumlogsumexp cummax cummin cumsum
    custom_jvp_call custom_vmap_call div dynamic_slice dynamic_update_slice empty eq erf_inv exp
    expm1 floor gather ge gt integer_pow iota is_finite jit le lgamma log log1p logistic lt max min
    mul ne neg not or pad pow random_bits random_fold_in random_split random_unwrap random_wrap
    reduce_and reduce_max reduce_min reduce_or reduce_sum rem reshape rev round rsqrt scan select_n
    shift_left shift_right_arithmetic shift_right_logical sign sin slice split sqrt square squeeze
    stack stop_gradient sub tanh transpose unstack while xla_metadata_value xor""".split()  # noqa: SIM905
)


def on_cpu() -> bool:
    """Whether to prefer sequential forms to parallel ones. Both are correct on any device."""
    return jax.default_backend() == "cpu"


def unsupported(jaxpr: Any) -> set[str]:
    """The operations that keep a program from being one kernel."""
    names = set()
    for equation in jaxpr.eqns:
        names |= {equation.primitive.name} - _SUPPORTED
        for inner in core.jaxprs_in_params(equation.params):
            names |= unsupported(inner)
    return names


def one_kernel(function: Function) -> Function:
    """On a CPU, run `function` of pytrees of arrays as one kernel, and its `vmap` as a loop."""

    @functools.wraps(function)
    def wrapped(*args: Any) -> Any:
        if not on_cpu():
            return function(*args)
        closed, shapes = jax.make_jaxpr(lambda: function(*args), return_shape=True)()
        is_markable = jax.__version_info__ < _FIRST_UNTESTED_JAX and not unsupported(closed.jaxpr)

        # Batching would turn updates into scatters, and make every chain wait for the slowest.
        @jax.custom_batching.sequential_vmap
        def call(inputs: list[Any]) -> list[Any]:
            outputs = jax.jit(functools.partial(jax.core.eval_jaxpr, closed.jaxpr))(inputs)
            if not is_markable:
                return outputs
            return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")

        return jax.tree.unflatten(jax.tree.structure(shapes), call(list(closed.consts)))

    return cast(Function, wrapped)
