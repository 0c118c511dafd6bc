"""A model's inferred hyperparameters, as one vector of unconstrained coordinates."""

import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import constraints

from jaxcp._fields._declaration import is_distribution
from jaxcp._fields._leaves import Leaf, leaves_of
from jaxcp._numerics import as_float

_FAR = 12.0  # an unconstrained coordinate near the edge of any support


def log_density_inside(law: dist.Distribution, value: Array) -> Array:
    """The log density at a point that is not on the edge of the support.

    For the edges, NumPyro's Beta calls `betaln`, which JAX 0.12 builds beyond a TPU's range.
    """
    if type(law) is not dist.Beta:
        return law.log_prob(value)
    shapes = jnp.stack(jnp.broadcast_arrays(law.concentration1, law.concentration0), -1)
    return dist.Dirichlet(shapes, validate_args=False).log_prob(jnp.stack([value, 1 - value], -1))


def _placed(before: Any, after: Any) -> Any:
    """Let each law that is of a function of several fields, not of its own, set that field."""

    def own_laws(node: Any) -> list:
        fields = vars(node).values() if isinstance(node, eqx.Module) else ()
        return [law for law in fields if is_distribution(law) and hasattr(law, "_placed")]

    def place(old: Any, new: Any) -> Any:
        return own_laws(old)[0]._placed(new) if own_laws(old) else new

    return jax.tree.map(
        place, before, after, is_leaf=lambda x: is_distribution(x) or bool(own_laws(x))
    )


def unshared(tree: Any) -> Any:
    """Copy concrete arrays into float64 on the host. A Beta that was built in float32 holds an
    array which otherwise breaks the lowering of a later float64 program.
    """

    def copy(leaf: Any) -> Any:
        is_kept = isinstance(leaf, jax.core.Tracer) or not hasattr(leaf, "dtype")
        return leaf if is_kept else np.array(leaf, np.float64)

    return jax.tree.map(copy, tree)


class Unknowns(eqx.Module):
    """The distributions in a model, or in any part of one. All but `check` is pure."""

    model: Any

    @property
    def _found(self) -> list[Leaf]:
        return [leaf for leaf in leaves_of(self.model) if is_distribution(leaf.value)]

    @property
    def laws(self) -> list[dist.Distribution]:
        return [leaf.value for leaf in self._found]

    @property
    def size(self) -> int:
        return sum(math.prod(law.shape()) for law in self.laws)

    @property
    def names(self) -> list[str]:
        """One for each distribution: its paper's name or its field's, or else its whole path."""
        found, in_paper = self._found, getattr(self.model, "_paper_names", {})
        short = [in_paper.get(leaf.name, leaf.name) for leaf in found]
        return [
            x if short.count(x) == 1 else leaf.path for x, leaf in zip(short, found, strict=True)
        ]

    def _pieces(self, position: Array) -> Iterator[tuple[Leaf, Array]]:
        for leaf in self._found:
            size = math.prod(leaf.value.shape())
            yield leaf, position[:size].reshape(leaf.value.shape())
            position = position[size:]

    def values(self, position: Float[Array, " size"]) -> list[Array]:
        """The point in each distribution's own support."""
        return [as_float(leaf.transform()(u)) for leaf, u in self._pieces(position)]

    def _log_priors(self, position: Array, jacobian: bool = True) -> list[Array]:
        terms = []
        for leaf, u in self._pieces(position):
            transform = leaf.transform()
            value = transform(u)
            term = log_density_inside(leaf.value, value)
            terms.append(term + transform.log_abs_det_jacobian(u, value) if jacobian else term)
        return terms

    def log_prior(self, position: Float[Array, " size"], jacobian: bool = True) -> Float[Array, ""]:
        """The prior density of the position, or without `jacobian`, of its `values`."""
        return as_float(sum(term.sum() for term in self._log_priors(position, jacobian)))

    def filled(self, values: list[Any]) -> Any:
        """The model with these `values` in place of its distributions."""
        supply = iter(values)
        fill = lambda leaf: next(supply) if is_distribution(leaf) else leaf  # noqa: E731
        return _placed(self.model, jax.tree.map(fill, self.model, is_leaf=is_distribution))

    def at(self, position: Float[Array, " size"]) -> Any:
        """The model at this position, with no distributions left."""
        return self.filled(self.values(position))

    def named(self, position: Float[Array, " size"]) -> dict[str, Float[Array, ""]]:
        """Each hyperparameter as the model sees it, by name."""
        before = jax.tree.leaves(self.model, is_leaf=is_distribution)
        pairs = zip(before, jax.tree.leaves(self.at(position)), strict=True)
        values = [value for leaf, value in pairs if is_distribution(leaf)]
        return {
            f"{name}[{i}]" if value.ndim else name: entry
            for name, value in zip(self.names, values, strict=True)
            for i, entry in enumerate(value.ravel())
        }

    def typical(self, y: Float[ArrayLike, "n ..."]) -> tuple[Float[Array, " size"], ...]:
        """Roughly the prior's centre and spread in each coordinate. A flat one takes the data's."""
        if not self.size:
            return as_float(jnp.zeros(0)), as_float(jnp.zeros(0))
        z = as_float(jnp.linspace(-20, 20, 2001))
        grid, widths = jnp.sinh(z)[:, None], 0.02 * jnp.cosh(z)[:, None]
        terms = jax.vmap(self._log_priors)(jnp.tile(grid, (1, self.size)))
        centres, spreads = [], []
        for law, term in zip(self.laws, terms, strict=True):
            # Far out, a bounded value is clipped to its support and its density means nothing.
            is_real = law.support is constraints.real or law.support == constraints.real
            usable = jnp.isfinite(term.reshape(len(z), -1)) & (is_real | (jnp.abs(grid) < 60))
            log_mass = jnp.where(usable, term.reshape(len(z), -1) + jnp.log(widths), -jnp.inf)
            below = jnp.cumsum(jax.nn.softmax(log_mass, axis=0), axis=0)
            low, middle, high = ((below < level).sum(0) for level in (0.16, 0.5, 0.84))
            centre, spread = grid[middle, 0], (grid[high, 0] - grid[low, 0] + widths[middle, 0]) / 2
            if isinstance(law, dist.ImproperUniform):
                scale = jnp.nanstd(y)
                flat = (jnp.nanmean(y), jnp.where(scale > 0, scale, 1)) if is_real else (0, 2)
                centre, spread = (jnp.full_like(centre, value) for value in flat)
            centres.append(centre)
            spreads.append(spread if is_real else jnp.minimum(spread, 4))
        repeat = [math.prod(law.shape()) for law in self.laws]
        join = lambda parts: jnp.concatenate(list(map(jnp.broadcast_to, parts, repeat)))  # noqa: E731
        return join(centres), join(spreads)

    def check(self) -> None:
        """Raise unless every distribution is continuous and stays where its field allows."""
        for name, (_, _, field, law) in zip(self.names, self._found, strict=True):
            if law.is_discrete or law.event_shape:
                raise ValueError(
                    f"the prior on {name} must be continuous and univariate, "
                    f"got {type(law).__name__}"
                )
            if hasattr(law, "_check_field"):
                law._check_field(field)
        for edge in (-_FAR, _FAR):
            values = _values(self, np.full(self.size, edge))
            try:
                _check_modules(self.filled([np.asarray(v) if v.ndim else float(v) for v in values]))
            except ValueError as error:
                raise ValueError(
                    f"a prior reaches values that the model cannot take: {error}. "
                    "Give it a distribution with a narrower support"
                ) from None


_values = jax.jit(Unknowns.values)


def _check_modules(node: Any) -> None:
    """Repeat the checks that modules make when they are built."""
    for child in jax.tree.leaves(node, lambda x: x is not node and isinstance(x, eqx.Module)):
        if isinstance(child, eqx.Module):
            _check_modules(child)
    for kind in type(node).__mro__:
        if "__check_init__" in vars(kind):
            vars(kind)["__check_init__"](node)
