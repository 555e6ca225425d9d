"""The memory of series that never leave some value once they reach it.

A series' *event* is the step at which it first has that value. The last response says whether the event has come.
Before it, every step has the same past, and after it, every response is certain.
"""

import abc
import dataclasses
from collections.abc import Collection
from typing import Self

import numpy as np
from jaxtyping import Bool, Float

from jbgp._base.along_steps import after_first, from_first, shifted, until_last
from jbgp._base.precision import has_tracer, namespace
from jbgp._base.text import cell_at
from jbgp._base.types import Array
from jbgp._memory.lags import Lags
from jbgp._response.observed import Responses

_CERTAIN = 1000.0  # An η of this size gives a mean at the very end of its range.
_EM_ROUNDS = 5  # Each round leaves only the share of the hazard's error that the gaps hide, which is small.


def returns_from(responses: Responses, value: int) -> Bool[Array, "rows replicates T"]:
    """Mark the responses that differ from `value` after their series has had it."""
    return from_first(responses.has_value(value)) & (responses.trials > 0) & (responses.totals != value)


def late_entries(responses: Responses) -> Bool[Array, "rows replicates T"]:
    """Mark the first response of each series that begins with missing cells."""
    observed = responses.trials > 0
    return observed & ~after_first(observed) & (np.arange(responses.steps) > 0)


def steps_at_risk(responses: Responses, value: int, first_step_counts: bool) -> Responses:
    """Count a trial for each step at which a series was followed and could have had its event.

    A series is followed from its first response on. The steps before that are not credited to it, because series that
    enter late are often enrolled only if they have had no event.

    A later response without the event proves that the series survived a gap. An event that follows a gap may have
    come at any step of it, and to drop it while keeping the gaps that were survived would understate the risk. So it
    is shared between those steps by their probabilities under one common hazard, which EM estimates.
    """
    xp = namespace(responses)
    observed = responses.trials > 0
    followed = after_first(observed) | (observed & (np.arange(responses.steps) == 0) & first_step_counts)
    alive = until_last(responses.has_value(1 - value))
    absorbed = responses.has_value(value)
    survived = followed & alive
    possible = followed & ~alive & until_last(absorbed) & ~after_first(absorbed)

    waited = xp.maximum(possible.cumsum(axis=-1) - 1, 0)
    all_dated = not has_tracer(responses) and not waited.any()
    hazard = 0.0
    for _ in range(1 if all_dated else _EM_ROUNDS):
        chances = possible * (1 - hazard) ** waited
        events = chances / xp.maximum(chances.sum(axis=-1, keepdims=True), 1)
        trials = survived + possible * events[..., ::-1].cumsum(axis=-1)[..., ::-1]
        hazard = events.sum() / xp.maximum(trials.sum(), 1)
    return Responses(events if value == 1 else trials - events, trials)


class EndingLags(Lags):
    """The lags of series that end at their `absorbing` value, if they have one. Binary series and counts share this."""

    @abc.abstractmethod
    def _has_ended(self, past: Float[Array, "*series L"]) -> Bool[Array, "*series"]:
        """Mark the pasts whose last response is the absorbing value."""

    @property
    @abc.abstractmethod
    def _certain_eta(self) -> float:
        """An η that is sure to give the absorbing value."""

    def check(self, responses: Responses, name: str) -> None:
        """Refuse a series that leaves the absorbing value."""
        if self.absorbing is None or has_tracer(responses):
            return
        left = returns_from(responses, self.absorbing)
        if left.any():
            row, replicate, step = np.argwhere(left)[0]
            cell = cell_at((row, replicate, step) if left.shape[1] > 1 else (row, step))
            raise ValueError(
                f"{name} leaves the absorbing value {self.absorbing}{cell}, where it is "
                f"{responses.totals[row, replicate, step]:g}; "
                f"{left.any(axis=2).sum()} series do. Correct them, check the coding, or fit with absorbing=None."
            )

    def completed(self, responses: Responses) -> Responses:
        """Fill in the cells after each event, so that it does not matter whether the user gave them."""
        if self.absorbing is None:
            return responses
        xp = namespace(responses)
        absorbed = from_first(responses.has_value(self.absorbing))
        totals = xp.where(absorbed, self.absorbing, responses.totals)
        return Responses(totals, xp.where(absorbed, 1, responses.trials))

    def absorb(self, eta: Float[Array, "*cells"], past: Float[Array, "*_ L"]) -> Float[Array, "*cells"]:
        if self.absorbing is None:
            return eta
        has_ended = self._has_ended(past)
        has_ended = has_ended.reshape(has_ended.shape + (1,) * (eta.ndim - has_ended.ndim))
        return namespace(eta, past).where(has_ended, self._certain_eta, eta)


@dataclasses.dataclass(frozen=True)
class Absorbing(EndingLags):
    """One lag of a binary response, which no term of a model reads."""

    order: int = 1
    absorbing: int = 1

    @property
    def before(self) -> float:
        """No series is absorbed before it begins."""
        return float(1 - self.absorbing)

    @property
    def stationary(self) -> bool:
        return False

    def narrowed(self, features: Collection[int]) -> Self:
        return self

    def states_along(self, responses: Responses) -> Float[Array, "rows replicates T S"]:
        """Every step at risk has the same past, whether or not that was observed."""
        filled = namespace(responses).where(responses.trials > 0, responses.totals, self.before)
        return super().states_along(Responses(filled, responses.trials))

    def with_known_state(self, responses: Responses) -> Responses:
        """Keep the responses that directly follow one without the event."""
        at_risk = shifted(responses.has_value(1 - self.absorbing), 1, before=not self.skipped)
        return Responses(responses.totals * at_risk, responses.trials * at_risk)

    def usable(self, responses: Responses) -> Responses:
        """A later response proves what happened in a gap, so more cells are usable than were observed."""
        return steps_at_risk(responses, self.absorbing, first_step_counts=not self.skipped)

    def _has_ended(self, past: Float[Array, "*series L"]) -> Bool[Array, "*series"]:
        return past[..., 0] == self.absorbing

    @property
    def _certain_eta(self) -> float:
        return _CERTAIN if self.absorbing else -_CERTAIN
