"""What the point estimate needs to know of a prior."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxcp import priors
from jaxcp._fields import is_distribution


class PriorFacts(NamedTuple):
    """What a prior expects and allows. The defaults serve a prior of which nothing is known.

    Attributes:
        change_prob: The prior probability of a change, at every time or at each. `None` stands
            for a prior that treats all times alike.
        is_independent: Whether changes elsewhere say nothing about the chance of one here.
        min_length: The shortest block.
        fewest_changes: The least number of changes.
        most_changes: The greatest, if there is one.
    """

    change_prob: float | Float[np.ndarray, " n"] | None = None
    is_independent: bool = False
    min_length: int = 1
    fewest_changes: int = 0
    most_changes: int | None = None

    @classmethod
    def of(cls, prior: priors.Prior, n: int) -> Self:
        """What can be read from a prior's fields, with no recursion."""
        fixed = getattr(prior, "num_changes", None)
        facts = cls(None, False, prior.min_length, fixed or 0, prior.count_limit)
        p: Any = getattr(prior, "p", None)
        is_built_in = type(prior).__module__.startswith(priors.__name__)
        if not (is_built_in and prior.markov and p is not None) or is_distribution(p):
            return facts
        p = np.asarray(p, float)[:n] if np.ndim(p) else float(p)
        # The times that a change bars lower the rate at which changes come.
        rate = p / (1 + (prior.min_length - 1) * p)
        is_free = prior.min_length == 1 and prior.max_changes is None
        return facts._replace(change_prob=rate, is_independent=is_free)

    @classmethod
    def average(cls, facts: Sequence[Self], weights: Sequence[float]) -> Self:
        """The facts of a mixture whose components have these posterior weights."""
        if len(facts) == 1:
            return facts[0]
        limits = [own.most_changes for own in facts]
        changing = [
            (w, own) for w, own in zip(weights, facts, strict=True) if own.most_changes != 0
        ]
        is_known = all(own.change_prob is not None for _, own in changing)
        return cls(
            sum(w * np.asarray(own.change_prob) for w, own in changing) if is_known else None,
            False,
            min((own.min_length for _, own in changing), default=1),
            min(own.fewest_changes for own in facts),
            None if None in limits else max(limit or 0 for limit in limits),
        )

    def rates(self, n: int) -> Float[np.ndarray, " n"]:
        """`change_prob` at each time; where that is unknown, 1 wherever a change is allowed."""
        allowed, rates = slice(self.min_length, n - self.min_length + 1), np.zeros(n)
        given = 1.0 if self.change_prob is None else self.change_prob
        rates[allowed] = np.broadcast_to(given, n)[allowed]
        # Every partition holds a change that the prior is sure of, so to report it costs nothing.
        return rates if self.change_prob is None else np.where(rates < 1 - 1e-9, rates, 0)
