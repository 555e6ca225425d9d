"""The paper's memory: the last few responses.

A state lists them from the newest to the oldest, and they are also its features. Among the `states`, each stands at
the position whose digits are its responses, with the newest as the lowest digit.
"""

import dataclasses
from collections.abc import Collection
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jbgp._base.along_steps import shifted
from jbgp._base.precision import namespace
from jbgp._base.types import Array, Count
from jbgp._memory.interface import UNKNOWN, ByOutcome, ByState, Features, Memory, States
from jbgp._response.observed import Responses

_BURN_IN = 200  # So many steps bring a chain close to its long-run distribution.


@dataclasses.dataclass(frozen=True)
class Lags(Memory):
    """It keeps `order` responses. If the model reads only some of them, a cell is usable once those are known."""

    unread: tuple[int, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"lag{lag}" for lag in range(1, self.order + 1))

    @property
    def start(self) -> Float[np.ndarray, " S"]:
        return np.full(self.order, self.before)

    def advance(self, state: States, response: Float[Array, "*series"]) -> States:
        return namespace(state, response).concatenate([response[..., None], state], axis=-1)[..., : self.order]

    def features(self, state: States) -> Features:
        return state

    def narrowed(self, features: Collection[int]) -> Self:
        """Keep the lags up to the oldest that is read, and note the unread ones before it."""
        order = max(features, default=0)
        unread = tuple(lag for lag in range(1, order) if lag not in features)
        return dataclasses.replace(self, order=order, unread=unread)

    @property
    def skipped(self) -> int:
        return self.order if self.initial == UNKNOWN else 0

    @property
    def stationary(self) -> bool:
        return self.skipped > 0

    def states_along(self, responses: Responses) -> Float[Array, "rows replicates T S"]:
        """Lags need no loop over the steps."""
        xp = namespace(responses)
        lags = [shifted(responses.totals, lag, self.before) for lag in range(1, self.order + 1)]
        return xp.stack(lags, axis=-1) if lags else xp.zeros((*responses.trials.shape, 0))

    def lags_are_known(self, responses: Responses) -> Bool[Array, "rows replicates T"]:
        """Mark the steps whose lags were observed, whether or not their own response was."""
        is_known: Array = np.ones(responses.trials.shape, bool)
        for lag in range(1, self.order + 1):
            if lag not in self.unread:
                is_known = is_known & shifted(responses.trials > 0, lag, before=not self.skipped)
        return is_known

    def with_known_state(self, responses: Responses) -> Responses:
        """A missing response is forgotten after `order` steps."""
        is_known = self.lags_are_known(responses)
        return Responses(responses.totals * is_known, responses.trials * is_known)

    @property
    def state_count(self) -> float:
        return (self.response.outcome_count or np.inf) ** self.order

    @property
    def _base(self) -> int:
        """The number of values that each digit of a state's position has."""
        return self.response.outcome_count or 1

    @property
    def _place_values(self) -> Int[np.ndarray, " S"]:
        return self._base ** np.arange(self.order)

    @property
    def states(self) -> Float[np.ndarray, "states S"] | None:
        if self.state_count == np.inf:
            return None
        return (np.arange(int(self.state_count))[:, None] // self._place_values % self._base).astype(float)

    def index(self, state: States) -> Int[Array, "*series"]:
        return (state.astype(int) * self._place_values).sum(axis=-1)

    def merge(self, joint: ByOutcome, step: Count) -> ByState:
        """The new response becomes the lowest digit, and the highest is summed out. That needs no table of states."""
        outcomes, rows, *rest = joint.shape
        return jnp.moveaxis(joint, 0, 2).reshape(rows, outcomes, *rest).sum(axis=1)

    def first_weights(self, chances: ByOutcome) -> ByState:
        """Series with an unknown start begin in the long-run distribution of their first step's transitions."""
        if not self.stationary:
            return super().first_weights(chances)
        # The balance between runs of the lowest and of the highest outcome is exact for two states, and else a start.
        floor = jnp.finfo(chances.dtype).eps
        leaves_lowest = chances[1:, :, 0].sum(axis=0) + floor
        leaves_highest = chances[:-1, :, -1].sum(axis=0) + floor
        total = leaves_lowest + leaves_highest
        balance = jnp.zeros_like(chances[0]).at[:, 0].set(leaves_highest / total).at[:, -1].set(leaves_lowest / total)
        if self.state_count == 2:
            return balance

        def step(_: Count, weights: ByState) -> ByState:
            merged = self.merge(weights * chances, 0)
            return merged / merged.sum(axis=1, keepdims=True)

        return lax.fori_loop(0, _BURN_IN, step, balance)
