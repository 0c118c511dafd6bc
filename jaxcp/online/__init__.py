"""Filter a stream one observation at a time, and forecast it, with a state of fixed size.

Everything here is pure: it works under `jit`, `vmap` and `lax.scan`, in the ambient precision.

>>> import jaxcp
>>> model = jaxcp.ProductPartition(jaxcp.blocks.Poisson(2, 1), jaxcp.priors.Yao(0.05))
>>> state = jaxcp.online.init(model)
>>> for count in [0, 1, 0, 0, 7, 9]:
...     state, info = jaxcp.online.update(state, count)
>>> int(info.length), bool(info.recent_change_prob > 0.99)
(2, True)
"""

from jaxcp.online._filter import Info, init, run, update
from jaxcp.online._forecast import Forecast, forecast
from jaxcp.online._state import State

__all__ = ["Forecast", "Info", "State", "forecast", "init", "run", "update"]
