"""The parts of a running study. Each is made on first use, so a finished one compiles nothing."""

import functools

import jax
import numpy as np

from jaxcp.study._agreement import NUM_RERUNS
from jaxcp.study._executor import Executor
from jaxcp.study._identity import Identity, identify
from jaxcp.study._layout import Layout
from jaxcp.study._on_host import HostReplicate
from jaxcp.study._plan import Options
from jaxcp.study._replicate import Design, Replicate


class Work:
    """One host's share of a study, at the ambient precision."""

    def __init__(self, design: Design, options: Options, share: int) -> None:
        self._design, self._options, self._share = design, options, share
        self.replicate = (
            HostReplicate(design, options, share) if design.on_host else Replicate(design)
        )

    @functools.cached_property
    def executor(self) -> Executor | HostReplicate:
        if isinstance(self.replicate, HostReplicate):
            return self.replicate
        return Executor(self.replicate, self._options, self._share)

    @functools.cached_property
    def identity(self) -> Identity:
        dtype = jax.dtypes.canonicalize_dtype(float).name
        return identify(self.replicate, dtype, self._options.devices[0].platform)

    def narrow_to(self, layout: Layout) -> list[str]:
        """As `Replicate.narrow_to`."""
        added = self.replicate.narrow_to(layout)
        self.identity = self.identity._replace(layout=self.replicate.layout)
        return added

    @functools.cached_property
    def _with_other_keys(self) -> Executor | HostReplicate:
        design = self._design._replace(num_keys=NUM_RERUNS)
        work = Work(design, Options(self._options.devices, NUM_RERUNS), self._share * NUM_RERUNS)
        work.replicate.narrow_to(self.replicate.layout)
        return work.executor

    def rerun(self, number: int) -> list[list[np.ndarray]]:
        """The sound results of analysing one fit's series with other keys."""
        batch = self._with_other_keys.compute(range(number * NUM_RERUNS, (number + 1) * NUM_RERUNS))
        rows = [row for row, each in enumerate(batch.indices) if each not in batch.errors]
        return [[leaf[row] for leaf in batch.leaves] for row in rows]
