"""What makes two runs the same study."""

import functools
import hashlib
import json
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxcp.study import _marks
from jaxcp.study._layout import Layout
from jaxcp.study._replicate import Replicate

# Parameters that label an operation and do not affect its value.
_LABELS = {"name", "debug_info", "metadata"}


class Identity(NamedTuple):
    """A study, in terms that JSON can hold.

    Attributes:
        key: The random key and its generator.
        dtype: The precision.
        layout: The names, shapes and types of one replicate's result.
        program: A digest of the traced program and its constants.
        opaque: Whether the program calls back into Python, which the digest cannot see.
        environment: The platform and library versions, which the digest depends on.
        grid: The name and the labels of each axis, in order.
        settings: What was asked of the engines. This and the rest are `None` in format 1.
        samplers: The samplers and their moves.
        data: Sums over parts of the first simulated series. Only a folder fills it in.
    """

    key: str
    dtype: str
    layout: Layout
    program: str
    opaque: bool
    environment: dict[str, str]
    grid: list[list[Any]] | None = None
    settings: list[str] | None = None
    samplers: list[str] | None = None
    data: list[list[float]] | None = None

    @property
    def platform(self) -> str:
        return self.environment["platform"]

    @property
    def grid_shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for _, labels in self.grid or ())

    def digest(self) -> str:
        parts = [self.key, self.dtype, self.layout, self.program, *(self.grid or ())]
        return _sha256(json.dumps(parts).encode())

    def upgrades_since(self, earlier: "Identity") -> list[str]:
        """The changes in the environment that could alter the program of an unchanged study."""
        return [
            f"{name} {earlier.environment[name]} to {version}"
            for name, version in sorted(self.environment.items())
            if earlier.environment.get(name, version) != version
        ]


def describe_key(key: jax.Array) -> str:
    words = np.asarray(jax.random.key_data(key)).tolist()
    # This setting changes every draw, and shows in neither the key nor the program.
    legacy = "" if getattr(jax.config, "jax_threefry_partitionable", True) else " unpartitionable"
    return f"{jax.random.key_impl(key)}{legacy} {words}"


def identify(replicate: Replicate, dtype: str, platform: str) -> Identity:
    hasher = _ProgramHasher()
    program = hasher.describe(replicate.jaxpr)
    return Identity(
        key=describe_key(replicate.key),
        dtype=dtype,
        layout=replicate.layout,
        program=_sha256(program.encode()),
        opaque=hasher.saw_callback or replicate.is_opaque,
        environment=_library_versions() | {"platform": platform},
        grid=[list(axis) for axis in replicate.grid.labels.items()] or None,
        settings=_marks.texts(replicate.jaxpr.jaxpr, _marks.SETTINGS),
        samplers=_marks.texts(replicate.jaxpr.jaxpr, _marks.SAMPLER),
    )


class _ProgramHasher:
    """Reads a jaxpr as its printed form does not: with constants, without names or addresses."""

    def __init__(self) -> None:
        self.saw_callback = False
        self._digests: dict[int, tuple[Jaxpr, str]] = {}

    def describe(self, value: Any) -> str:
        if isinstance(value, ClosedJaxpr):
            return self._jaxpr(value.jaxpr) + self.describe(value.consts)
        if isinstance(value, Jaxpr):
            return self._jaxpr(value)
        if isinstance(value, Mapping):
            return self.describe(sorted(value.items(), key=lambda item: str(item[0])))
        if isinstance(value, set | frozenset):
            return str(sorted(map(self.describe, value)))
        if isinstance(value, tuple | list):
            return f"({','.join(map(self.describe, value))})"
        if isinstance(value, jax.Array | np.ndarray | np.generic | float):
            return _describe_array(value)
        if callable(value):
            return type(value).__name__
        return re.sub(r"0x[0-9a-fA-F]+", "", repr(value))

    def _jaxpr(self, jaxpr: Jaxpr) -> str:
        if id(jaxpr) in self._digests:
            return self._digests[id(jaxpr)][1]
        numbers: dict[Any, int] = {}
        unmarked: dict[Any, Any] = {}  # A mark changes no value, so it is read through.

        def source(atom: Any) -> Any:
            return atom if isinstance(atom, Literal) else unmarked.get(atom, atom)

        def atoms(variables: Any) -> list[str]:
            return [
                f"{_describe_array(atom.val)}:{atom.aval}"
                if isinstance(atom, Literal)
                else f"v{numbers.setdefault(atom, len(numbers))}:{atom.aval}"
                for atom in map(source, variables)
            ]

        lines: list[Any] = [atoms(jaxpr.constvars), atoms(jaxpr.invars)]
        for equation in jaxpr.eqns:
            if _marks.mark_of(equation):
                unmarked[equation.outvars[0]] = source(equation.invars[0])
                continue
            name = equation.primitive.name
            self.saw_callback |= name in ("pure_callback", "io_callback")
            params = self.describe({k: v for k, v in equation.params.items() if k not in _LABELS})
            lines.append([name, params, atoms(equation.invars), atoms(equation.outvars)])
        digest = _sha256(json.dumps([lines, atoms(jaxpr.outvars)]).encode())
        self._digests[id(jaxpr)] = jaxpr, digest  # Holding the jaxpr keeps its id from reuse.
        return digest


def _describe_array(value: Any) -> str:
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    content = array
    if array.dtype == np.float64:
        # Tables computed on different processors differ in their last bits: keep 12 digits.
        content = (array.reshape(-1).view(np.uint64) + np.uint64(2**11)) >> np.uint64(12)
    return f"{array.dtype}{array.shape}{_sha256(content.tobytes())}"


def _library_versions() -> dict[str, str]:
    versions = {
        name: getattr(module, "__dict__", {}).get("__version__")
        for name, module in list(sys.modules.items())
        if "." not in name and name[:1] != "_" and name not in sys.stdlib_module_names
    }
    versions["jaxcp"] = f"{versions['jaxcp']}+{_source_digest()}"
    return {name: version for name, version in versions.items() if isinstance(version, str)}


@functools.cache
def _source_digest() -> str:
    """It tells apart checkouts that share a version number."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return _sha256(b"".join(file.read_bytes().replace(b"\r\n", b"\n") for file in files))[:8]


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
