"""The memories of a series of counts: its last few, or those and two averages of its whole past.

A model sees each by its level, which puts a count on the scale of η. Under the log link that is log(1 + y).
"""

import dataclasses
from collections.abc import Collection
from typing import Self

import numpy as np
from jaxtyping import Bool, Float

from jbgp._base.along_steps import after_first
from jbgp._base.precision import namespace
from jbgp._base.types import Array
from jbgp._memory.absorbing import EndingLags
from jbgp._memory.history import nearest_observed
from jbgp._memory.interface import UNKNOWN, Features, Memory, States
from jbgp._response.counts import Counts
from jbgp._response.observed import Responses

CERTAINLY_ZERO = -1e6
"""An η this low gives a count of 0, whatever its noise."""

_NEWEST_SHARE = 0.3  # of the recent level, which therefore looks back about three steps
_SUMS = 3


@dataclasses.dataclass(frozen=True)
class CountLags(EndingLags):
    """It keeps the last `order` counts. If 0 is `absorbing`, a series that reaches it has died out, and stays there."""

    response: Counts
    usual: float = 0.0  # a count in the middle of their range

    @property
    def before(self) -> float:
        """An unknown start is burnt in from a usual count. A series that can die out has not done so yet."""
        count = self.usual if self.initial == UNKNOWN else int(self.initial)
        return float(count if self.absorbing is None else max(count, 1))

    def features(self, state: States) -> Features:
        return self.response.level(state)

    def narrowed(self, features: Collection[int]) -> Self:
        """The last count says whether a series has died out, so that is kept even if no term reads it."""
        return super().narrowed(features if self.absorbing is None else {1, *features})

    def with_known_state(self, responses: Responses) -> Responses:
        """The counts after a series has died out are certain, so they say nothing about a model."""
        known = super().with_known_state(responses)
        if self.absorbing is None:
            return known
        is_alive = ~after_first(responses.has_value(0))
        return Responses(known.totals * is_alive, known.trials * is_alive)

    def _has_ended(self, past: Float[Array, "*series L"]) -> Bool[Array, "*series"]:
        return past[..., 0] < self.response.level(np.array(0.5))

    @property
    def _certain_eta(self) -> float:
        return CERTAINLY_ZERO

    def survivors(self, state: States) -> tuple[Float[Array, "*series"], States]:
        """Give the share of a path that has not died out, and the state of that share.

        A smooth path whose last count lies between 0 and 1 stands for that share of series at 1, and the rest at 0.
        """
        xp = namespace(state)
        if self.absorbing is None:
            return xp.ones(state.shape[:-1]), state
        return xp.minimum(state[..., 0], 1.0), xp.concatenate([xp.maximum(state[..., :1], 1.0), state[..., 1:]], -1)


@dataclasses.dataclass(frozen=True)
class CountHistory(CountLags):
    """A state is the lags, then a moving average of the counts, their total, and the number of steps.

    Beside the last count, the recent level says which way a run is heading. The running level is the mean of all its
    counts, and stands in for whatever the run has used up.
    """

    def __post_init__(self) -> None:
        object.__setattr__(self, "order", max(self.order, 1))

    @property
    def names(self) -> tuple[str, ...]:
        return *super().names, "recent_level", "running_level"

    @property
    def start(self) -> Float[np.ndarray, " S"]:
        """The count before step 1 begins both averages, so that neither is ever 0 / 0."""
        return np.concatenate([super().start, [self.before, self.before, 1.0]])

    def advance(self, state: States, response: Float[Array, "*series"]) -> States:
        xp = namespace(state, response)
        recent, total, steps = xp.moveaxis(state[..., -_SUMS:], -1, 0)
        sums = [recent + _NEWEST_SHARE * (response - recent), total + response, steps + 1]
        return xp.concatenate([super().advance(state[..., :-_SUMS], response), xp.stack(sums, axis=-1)], axis=-1)

    def features(self, state: States) -> Features:
        running = state[..., -2:-1] / state[..., -1:]
        return self.response.level(namespace(state).concatenate([state[..., :-2], running], axis=-1))

    def narrowed(self, features: Collection[int]) -> Self:
        return self

    def states_along(self, responses: Responses) -> Float[Array, "rows replicates T S"]:
        """A gap would leave every later state unknown. So the averages take it for the nearest observed count."""
        return Memory.states_along(self, Responses(nearest_observed(responses, self.before), responses.trials))
