"""A block for any NumPyro likelihood, with its parameters integrated out by quadrature."""

import inspect
import math
import types
from collections.abc import Callable, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jaxtyping import Array, ArrayLike, Float

from jaxcp._fields import is_distribution, require_count
from jaxcp._numerics import as_float
from jaxcp.blocks import _likelihood_check
from jaxcp.blocks._base import Parameters, Stats, Time
from jaxcp.blocks._likelihood_grid import Parameter, default_counts, product_rule
from jaxcp.blocks._nodes import NodeBlock, Nodes, node_posterior

_TIME = "t"


@jax.tree_util.register_pytree_with_keys_class
class _Shared(types.SimpleNamespace):
    """The shared arguments as attributes, so that each is a hyperparameter with its own name."""

    def tree_flatten_with_keys(self) -> tuple[list, tuple[str, ...]]:
        named = vars(self)
        return [(jax.tree_util.GetAttrKey(name), named[name]) for name in named], tuple(named)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Any) -> Self:
        return cls(**dict(zip(names, values, strict=True)))


class Likelihood(NodeBlock):
    """Independent observations from any NumPyro distribution, with one or two block parameters.

    The marginal likelihood of a block, ∫ p(θ) ∏ p(y | θ) dθ, is a weighted sum over fixed nodes.
    The log likelihoods at the nodes add over observations, so every engine accepts this block.
    Under `Yao` or `Hazard`, the evidence and the posterior cost n × nodes and not n².

    `jaxcp.fit` adapts the nodes to the series until the log evidence is right to 1e-4, and leaves a
    note if it cannot. Pure functions use the nodes as they are: see `refined` and `notes`.

    Args:
        likelihood: A function from named scalars to the distribution of one observation. If it has
            an argument `t`, that is the observation's index.
        shared: Its other arguments, which are the same in every block. Each is a number, or a
            NumPyro distribution if it is to be inferred.
        num_nodes: The number of nodes for each block parameter, or a dict of them by name. If it
            is given, `fit` keeps it. The default is 1,024, or about 25,000 in all for two.
        spans: For any block parameter, the (low, high) range in which its nodes are densest. By
            default that is the bulk of its prior. For an angle, `low` is where the turn starts.
        **priors: A continuous scalar NumPyro prior for each block parameter. A number here is a
            shared argument.

    Raises:
        TypeError: If the function does not take these arguments or return a distribution.
        ValueError: If there are not one or two priors, or one is not continuous and scalar.

    >>> import jaxcp, numpyro.distributions as dist
    >>> block = jaxcp.blocks.Likelihood(
    ...     lambda level: dist.StudentT(3, level, 0.8), level=dist.Normal(0, 3)
    ... )
    >>> block.level
    'level'
    """

    likelihood: Callable[..., Any] = eqx.field(static=True)
    _parameters: tuple[Parameter, ...]
    shared: Any
    _level: str | None = eqx.field(static=True)
    _shape: tuple[int, ...] = eqx.field(static=True)
    _is_adaptive: bool = eqx.field(static=True)

    def __init__(
        self,
        likelihood: Callable[..., Any],
        *,
        shared: Mapping[str, Any] | None = None,
        num_nodes: int | Mapping[str, int] | None = None,
        spans: Mapping[str, tuple[float, float]] | None = None,
        **priors: Any,
    ) -> None:
        if not callable(likelihood) or is_distribution(likelihood):
            raise TypeError(
                "Likelihood needs a function that returns a NumPyro distribution, such as "
                f"lambda level: dist.Normal(level, 1); got {likelihood!r}"
            )
        if twice := priors.keys() & (shared or {}).keys():
            raise TypeError(f"Likelihood: {min(twice)} is given twice")
        numbers = {name: value for name, value in priors.items() if not is_distribution(value)}
        priors = {name: prior for name, prior in priors.items() if name not in numbers}
        if len(priors) not in (1, 2):
            raise ValueError(
                "Likelihood needs a NumPyro prior for each of one or two block parameters, "
                f"got {len(priors)}. Put any that all blocks have in common in shared="
            )
        counts = num_nodes if isinstance(num_nodes, Mapping) else dict.fromkeys(priors, num_nodes)
        if unknown := {*counts, *(spans or {})} - priors.keys():
            raise ValueError(f"Likelihood: {min(unknown)!r} is not a block parameter")
        self.likelihood, self._is_adaptive = likelihood, num_nodes is None
        arguments = {**numbers, **(shared or {})}
        self.shared = _Shared(**{name: _argument(name, arguments[name]) for name in arguments})
        self._shape, self._level, angles = _inspect(likelihood, priors, vars(self.shared))
        parameters = []
        for (name, prior), default in zip(priors.items(), default_counts(priors), strict=True):
            count: Any = default if counts.get(name) is None else counts[name]
            require_count(f"Likelihood: num_nodes for {name}", count, 2)
            parameters.append(Parameter.of(name, prior, count, (spans or {}).get(name), angles))
        self._parameters = tuple(parameters)

    @property
    def level(self) -> str | None:
        return self._level

    @property
    def multivariate(self) -> bool:  # type: ignore[override]
        return bool(self._shape)

    @property
    def observation_shape(self) -> tuple[int, ...]:
        return self._shape

    @property
    def _nodes(self) -> Nodes:
        return product_rule(self._parameters, jnp.zeros(len(self._parameters)))

    def _law(self, parameters: Parameters, t: Time) -> Any:
        return _call(self.likelihood, parameters | vars(self.shared), t)

    def _at_nodes(self, values: Parameters, y: Array, t: Time) -> Float[Array, " nodes"]:
        """The log likelihoods at any nodes, or zeros if y is missing."""
        is_missing = jnp.isnan(y).any()

        def at(parameters: Parameters) -> Array:
            law = self._law(parameters, t)
            # A stand-in value keeps NaN out of the gradient.
            value = jnp.where(is_missing, law.support.feasible_like(jnp.zeros_like(y)), y)
            log_prob = law.log_prob(value.astype(int) if law.support.is_discrete else value).sum()
            return jnp.where(law.support(value).all(), log_prob, -jnp.inf)

        return jnp.where(is_missing, 0, as_float(jax.vmap(at)(values)))

    def _log_likelihoods(self, y: Float[Array, "..."], t: Time) -> Float[Array, " nodes"]:
        return self._at_nodes(self._nodes.values, as_float(y), t)

    def empty(self) -> Float[Array, " nodes"]:
        return as_float(jnp.zeros(math.prod(parameter.count for parameter in self._parameters)))

    def observe(self, y: Float[Array, "..."], t: Time) -> Stats:
        return self._log_likelihoods(y, t)

    def tabulated(self, max_count: int) -> Callable[[Stats], Float[Array, ""]]:
        if type(self).log_marginal is not NodeBlock.log_marginal:
            return super().tabulated(max_count)
        return jax.tree_util.Partial(_log_marginal, self._nodes.log_masses)

    def sample_observation(self, key: PRNGKey, parameters: Parameters, t: Time) -> Array:
        return as_float(self._law(parameters, t).sample(key))

    def check_data(self, y: Float[np.ndarray, "n ..."]) -> None:
        if y.shape[1:] != self._shape:
            raise ValueError(
                f"Likelihood: an observation has shape {self._shape}, but y has shape {y.shape}"
            )
        _likelihood_check.check_values(self, y)

    def notes(self, y: Float[np.ndarray, "n ..."]) -> list[str]:
        """A sentence if the nodes give this series' log evidence an error above 1e-4."""
        return _likelihood_check.notes(self, y)

    def refined(self, y: Float[ArrayLike, "n ..."], max_nodes: int = 2**18) -> Self:
        """This block with its nodes gathered where a series needs them, and as many as it needs.

        It runs on the host, so call it before `jit`, on a series like those to come.

        Args:
            y: The series, in which NaN is unobserved.
            max_nodes: The most nodes to use in all.

        Returns:
            The same model, with `num_nodes` and `spans` set.
        """
        return _likelihood_check.refined(self, np.asarray(y, float), max_nodes, max_nodes)

    def _adapted(self, y: Float[np.ndarray, "n ..."], work: float) -> Self:
        if not self._is_adaptive:
            return self
        usual = _likelihood_check.USUAL_CELLS / work
        return _likelihood_check.refined(self, y, usual, np.clip(25 * usual, 2**12, 2**18))

    def _as_call(self) -> tuple[str, dict[str, Any], str]:
        arguments: dict[str, Any] = {"likelihood": self.likelihood}
        arguments |= {p.name: p.prior for p in self._parameters}
        if vars(self.shared):
            arguments["shared"] = vars(self.shared)
        if not self._is_adaptive:
            arguments["num_nodes"] = {p.name: p.count for p in self._parameters}
        if spans := {p.name: tuple(p.span) for p in self._parameters if p.span is not None}:
            arguments["spans"] = spans
        return "blocks.Likelihood", arguments, ""


def _log_marginal(log_masses: Array, stats: Array) -> Array:
    return node_posterior(stats + log_masses)[1]


def _argument(name: str, value: Any) -> Any:
    if isinstance(value, jax.Array) or is_distribution(value):
        return value
    array = np.asarray(value)
    if array.dtype.kind not in "fiub" or not np.isfinite(array).all():
        raise TypeError(
            f"Likelihood: {name} must be a NumPyro distribution or a finite number, got {value!r}"
        )
    return array.astype(float) if array.ndim else float(array)


def _call(likelihood: Callable[..., Any], arguments: dict[str, Any], t: Time) -> Any:
    takes_time = _TIME in inspect.signature(likelihood).parameters
    return likelihood(**({_TIME: t} if takes_time else {}) | jax.tree.map(as_float, arguments))


def _inspect(
    likelihood: Callable[..., Any], priors: dict[str, Any], shared: dict[str, Any]
) -> tuple[tuple[int, ...], str | None, bool]:
    """An observation's shape, the parameter on the data's scale, and whether data are angles."""
    from numpyro.distributions import constraints

    found = []

    def probe(arguments: dict[str, Array]) -> None:
        arguments = jax.tree.map(as_float, arguments)
        law = _call(likelihood, arguments, jnp.int32(0))
        if not is_distribution(law):
            raise TypeError(f"Likelihood: the function must return a NumPyro distribution: {law!r}")
        is_circular = law.support is constraints.circular
        has_location = is_circular or law.support is constraints.real
        centre = vars(law).get("loc" if has_location else "rate" if law.is_discrete else "")
        levels = [
            name for name in priors if arguments[name] is centre or name in ("mean", "median")
        ]
        found.append((law.shape(), levels[0] if levels and not law.shape() else None, is_circular))

    shapes = {name: v.shape() if is_distribution(v) else np.shape(v) for name, v in shared.items()}
    shapes |= dict.fromkeys(priors, ())
    jax.eval_shape(probe, {name: np.zeros(shape) for name, shape in shapes.items()})
    return found[0]
