"""The exact engine on a long series, over a bounded set of candidate starts."""

import jax
import numpy as np

from jaxcp._draws import PartitionDraws
from jaxcp._host._inputs import next_key
from jaxcp._host._solved import Report
from jaxcp._programs import cpu_device, program
from jaxcp._solve._compiled import MOST_DRAWS_AT_ONCE, Compiled
from jaxcp._warnings import warn
from jaxcp.exact._filter import Filter
from jaxcp.exact._pruned import WIDTH, pruned_filter
from jaxcp.exact._search import begin_walks, walk_back

# Merging moves probability only a little way, so far more of it is harmless.
_WORRYING_DISCARDED, _WORRYING_MERGED = 0.01, 0.5

_filter = program(pruned_filter, static_argnums=3)
_begin_walks = program(begin_walks, static_argnums=2)
_walk_back = program(walk_back)


def _slots(n: int, min_length: int) -> int:
    """Chunks of starts to keep: fewer for a longer series, so that the worst case stays bounded."""
    return (256 if n <= 100_000 else 128 if n <= 400_000 else 64) + min_length // WIDTH


class Pruned(Compiled):
    """Any block under a Markov prior, in linear time and memory."""

    method = "pruned"

    def _build(self) -> Filter:
        self._slots = _slots(len(self.y), self.model.prior.min_length)
        # The recursion is sequential, so it stays on the CPU. Later steps follow the tables.
        filtered, losses = _filter(*jax.device_put(self.inputs(), cpu_device()), self._slots)
        discarded, self._merged_mass = (float(np.asarray(own).sum()) for own in losses)
        self._lost_mass = discarded + self._merged_mass
        return filtered

    def report(self, lost_mass: float) -> Report:
        candidates = self._slots * WIDTH
        merged = lost_mass * (self._merged_mass / self._lost_mass) if self._merged_mass else 0.0
        discarded = lost_mass - merged
        note = (
            f"The recursion kept at most {candidates} candidate starts for each block. It "
            f"discarded a total probability of {discarded:.2g}"
        ) + (f", and moved {merged:.2g} to nearby starts." if merged else ".")
        if discarded > _WORRYING_DISCARDED:
            note = warn(f"{note} A faint change between very long blocks may be missed or moved.")
        elif merged > _WORRYING_MERGED:
            note = warn(f"{note} The place of a faint change between long blocks is approximate.")
        found = {"discarded_mass": lost_mass, "merged_mass": merged, "candidates": candidates}
        return [note], {"pruning": found}

    @property
    def counts_exactly(self) -> bool:
        return False

    def draw(self, rng: np.random.Generator, count: int) -> PartitionDraws:
        n, keys, filtered = len(self.y), [], self.tables
        batch = min(count + -count % 100, MOST_DRAWS_AT_ONCE)
        for numbers in np.split(np.arange(count), range(batch, count, batch)):
            walks = _begin_walks(next_key(rng), filtered, batch)
            rounds = []
            while np.asarray(walks.ends).max() >= 0:
                walks, found = _walk_back(filtered, walks)
                rounds.append(np.asarray(found)[:, : len(numbers)])
            changes = np.vstack(rounds)[::-1].T.copy()  # Each draw's are now in order.
            keys.append((numbers[:, None] * n + changes)[changes > 0])
        return PartitionDraws(n, count, np.concatenate(keys))

    def least_squares(self) -> None:
        return None
