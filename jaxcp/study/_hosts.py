"""Messages between the processes of a `jax.distributed` job.

Hosts compute on their own and meet only before and after. They talk through the job's coordinator
and not through a collective, which would time out while a slower host is still at work.
"""

import contextlib
import itertools
import json
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jaxcp.study._results import Batch

# The coordinator ends the job when a process dies, so waiting for a live one is safe.
_PATIENCE_MS = 20 * 24 * 3600 * 1000
_PIECE_BYTES = 2**20
# Every host makes the same exchanges in the same order, so this count names them.
_exchanges = itertools.count()


@contextlib.contextmanager
def together() -> Iterator[None]:
    """If the body raises on one host, raise on all, so that none waits for ever."""
    try:
        yield
    except Exception as error:
        _gather(f"{type(error).__name__}: {error}")
        raise
    for host, message in enumerate(_gather(None)):
        if message:
            raise RuntimeError(f"The study stopped on host {host} with {message}")


def pool_progress(study: str, done: np.ndarray) -> np.ndarray:
    """A `bool[hosts, replicates]` of who has what, once all hosts prove to run one study."""
    everyone = _gather([study, len(done), np.packbits(done).tobytes().hex()])
    for host, description in enumerate(everyone):
        if description[:2] != everyone[0][:2]:
            raise ValueError(
                f"Hosts 0 and {host} are running different studies. Every host needs the same "
                "key, simulate, analyse, num_replicates and library versions."
            )
    packed = np.array([np.frombuffer(bytes.fromhex(bits), np.uint8) for *_, bits in everyone])
    return np.unpackbits(packed, axis=1, count=len(done)).astype(bool)


def swap_batches(batches: Iterable[Batch]) -> Iterator[Batch]:
    """Offer this host's batches, and yield those of every other host."""
    for host, message in _swap(batch.encode() for batch in batches):
        yield Batch.decode(message, f"A batch from host {host}")[0]


def _gather(value: Any) -> list[Any]:
    values = [value] * jax.process_count()
    for host, message in _swap([json.dumps(value).encode()]):
        values[host] = json.loads(message)
    return values


def _swap(messages: Iterable[bytes]) -> Iterator[tuple[int, bytes]]:
    if jax.process_count() == 1:
        return
    from jax._src.distributed import global_state  # JAX has no public name for its client.

    client: Any = global_state.client
    me, topic = jax.process_index(), f"jaxcp/study/{next(_exchanges)}"
    num_pieces = []
    for number, message in enumerate(messages):
        starts = range(0, len(message), _PIECE_BYTES)
        for piece, start in enumerate(starts):
            content = message[start : start + _PIECE_BYTES]
            client.key_value_set_bytes(f"{topic}/{me}/{number}/{piece}", content)
        num_pieces.append(len(starts))
    client.key_value_set_bytes(f"{topic}/{me}/index", json.dumps(num_pieces).encode())

    def fetch(name: str) -> bytes:
        return client.blocking_key_value_get_bytes(f"{topic}/{name}", _PATIENCE_MS)

    for host in range(jax.process_count()):
        if host != me:
            for number, count in enumerate(json.loads(fetch(f"{host}/index"))):
                yield host, b"".join(fetch(f"{host}/{number}/{piece}") for piece in range(count))
    client.wait_at_barrier(topic, _PATIENCE_MS)
    client.key_value_delete(f"{topic}/{me}/")
