"""A study whose series come from a compiled program, and whose analysis is ordinary Python."""

import copy
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxcp.study._executor import Executor
from jaxcp.study._grid import locate
from jaxcp.study._layout import describe, summarise
from jaxcp.study._plan import Options
from jaxcp.study._replicate import Design, Replicate, as_result
from jaxcp.study._results import Batch, placeholders

_BATCH_SIZE = 16
_MOST_TRIED = 100  # for a first result, which shows the form of the others


class HostReplicate(Replicate):
    """Its program only simulates. The form of a result is that of the first one."""

    is_opaque = True

    def __init__(self, design: Design, options: Options, total: int) -> None:
        super().__init__(design._replace(analyse=lambda key, y, *_: (jax.random.key_data(key), y)))
        self._design, self._inputs = design, copy.copy(self)
        self.batch_size = min(options.batch_size or _BATCH_SIZE, total)
        plain = Options(options.devices, self.batch_size, num_threads=1)
        self._simulator = Executor(self._inputs, plain, total)
        for number in range(min(total, _MOST_TRIED)):
            if not isinstance(first := self._results(range(number, number + 1))[0], Exception):
                self.expect(_shapes(first))
                return
        raise RuntimeError(
            f"Every replicate that was tried failed, the last with {first!r}"
        ) from first

    def _results(self, span: range) -> list[PyTree | Exception]:
        simulated, results = self._simulator.compute(span), list[Any]()
        for row, number in enumerate(span):
            words, y = self._inputs.unflatten([leaf[row] for leaf in simulated.leaves])
            key = jax.random.wrap_key_data(words, impl=jax.random.key_impl(self.key))
            place, _ = locate(number // self._design.num_keys, self.grid.shape)
            setting = [self.grid.setting(place)] if self.grid else []
            try:
                if number in simulated.errors:
                    raise ValueError(f"simulate {simulated.errors[number]}")
                results.append(self._design.analyse(key, y, *setting))
            except MemoryError:
                raise
            except Exception as error:  # The user's code may raise anything.
                results.append(error)
        return results

    def compute(self, span: range) -> Batch:
        leaves, errors = placeholders(self.layout, len(span)), {}
        for row, (number, result) in enumerate(zip(span, self._results(span), strict=True)):
            if isinstance(result, Exception):
                errors[number] = f"raised {type(result).__name__}: {result}"
            elif (shapes := _shapes(result)) != self.shapes:
                found, first = summarise(describe(shapes)), summarise(describe(self.shapes))
                errors[number] = f"returned {found}, where the first returned {first}"
            else:
                values = jax.tree.leaves(result)
                for stack, position in zip(leaves, self.kept, strict=True):
                    stack[row] = values[position]
        return Batch(span, leaves, errors)

    def run(self, spans: Iterable[range], finish: Callable[[Batch], None]) -> None:
        for span in spans:
            finish(self.compute(span))


def _shapes(result: PyTree) -> PyTree:
    def shape(path: Any, leaf: Any) -> jax.ShapeDtypeStruct:
        array = np.asarray(as_result(path, leaf))
        return jax.ShapeDtypeStruct(array.shape, array.dtype)

    return jax.tree_util.tree_map_with_path(shape, result)
