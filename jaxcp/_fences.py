"""Keep a TPU's compiler from fusing one emulated float64 function into the next.

Each such function becomes thousands of float32 operations, and the compiler stalls on a chain of
them. The fences go into the traced program, so they also serve NumPyro's densities and users' code.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.extend.mlir.dialects import chlo
from jax.interpreters import ad, batching, mlir

_EMULATED = frozenset(
    """cos cosh cospi digamma erf erf_inv erfc exp exp2 expm1 lgamma log log1p log2 logistic pow sin
    sinh sinpi tan tanh""".split()  # noqa: SIM905
)

_fence = core.Primitive("fence")
_fence.def_impl(lambda value: value)
_fence.def_abstract_eval(lambda value: value)
mlir.register_lowering(_fence, lambda context, value: [value])
mlir.register_lowering(
    _fence, mlir.lower_fun(lax.optimization_barrier, multiple_results=False), platform="tpu"
)
batching.defvectorized(_fence)
ad.deflinear(_fence, lambda cotangent: [cotangent])

# JAX 0.12 writes these out itself, with constants beyond a TPU's range. XLA's versions have none.
_XLA_VERSIONS = {lax.lgamma_p: chlo.lgamma, lax.digamma_p: chlo.digamma}
_by_xla = core.Primitive("by_xla")
_by_xla.def_impl(lambda x, *, of: of.bind(x))
_by_xla.def_abstract_eval(lambda x, *, of: x)
mlir.register_lowering(_by_xla, mlir.lower_fun(_by_xla.impl, multiple_results=False))
mlir.register_lowering(_by_xla, lambda context, x, *, of: [_XLA_VERSIONS[of](x)], platform="tpu")
batching.defvectorized(_by_xla)
ad.defjvp(_by_xla, lambda tangent, x, *, of: jax.jvp(of.bind, (x,), (tangent,))[1])


def _is_emulated(equation: core.JaxprEqn) -> bool:
    results: list[Any] = equation.outvars
    return equation.primitive.name in _EMULATED and results[0].aval.dtype == jnp.float64


def _with_fences(part: Any, done: dict[int, Any]) -> Any:
    """A jaxpr, or a parameter that may hold some. `done` lets shared functions stay shared."""
    if type(part) is tuple:
        return tuple(_with_fences(branch, done) for branch in part)
    if not isinstance(part, core.Jaxpr | core.ClosedJaxpr):
        return part
    if id(part) not in done:
        done[id(part)] = (
            part.replace(eqns=[new for old in part.eqns for new in _replacing(old, done)])
            if isinstance(part, core.Jaxpr)
            else part.replace(jaxpr=_with_fences(part.jaxpr, done))
        )
    return done[id(part)]


def _replacing(equation: core.JaxprEqn, done: dict[int, Any]) -> list[core.JaxprEqn]:
    if _is_emulated(equation):
        value: list[Any] = [core.Var(equation.outvars[0].aval)]
        fence = equation.replace(primitive=_fence, invars=value, params={})
        if equation.primitive in _XLA_VERSIONS:
            equation = equation.replace(primitive=_by_xla, params={"of": equation.primitive})
        return [equation.replace(outvars=value), fence]
    params = {name: _with_fences(value, done) for name, value in equation.params.items()}
    return [equation.replace(params=params)]


def call_fenced(function: Callable[..., list], *arrays: Any) -> list:
    """Call a function from arrays to a list of arrays. Only a TPU's program differs for it."""
    return core.jaxpr_as_fun(_with_fences(jax.make_jaxpr(function)(*arrays), {}))(*arrays)
