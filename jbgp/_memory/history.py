"""The memory of a whole binary past: the last few responses, and three summaries of all of them.

Its states are too many to list, so a filter gathers them in *groups*. The series of a group have the same lags, and
they last switched at about the same step. That is exact for a recent switch, and coarser in proportion for an older
one. Which groups merge depends on the step alone, so a filter's result is as smooth in the inputs as the surface is.

A *cohort* is all the series that last switched at about the same step, whatever their lags.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from jbgp._base.precision import namespace
from jbgp._base.types import Array, Count
from jbgp._memory.interface import Features, Memory, States
from jbgp._memory.lags import Lags
from jbgp._response.observed import Responses

_COHORTS_PER_DOUBLING = 3
_COUNTS = 4
_SPELL_SCALE = 4.0  # The logarithm of a spell of about 50 steps, which makes that feature's span like the others'.


def _periods(count: int) -> Int[np.ndarray, " {count}"]:
    """Give the number of steps after which each cohort, from the youngest on, is handed to the next."""
    return 2 ** (np.arange(count) // _COHORTS_PER_DOUBLING)


def nearest_observed(responses: Responses, before: float) -> Float[Array, "rows replicates T"]:
    """Fill each gap with the nearest observed response. The value `before` step 1 counts as one."""
    xp = namespace(responses)
    accumulate = np.maximum.accumulate if xp is np else lax.cummax
    place = np.arange(1, responses.steps + 1)
    is_observed = responses.trials > 0
    earlier = accumulate(xp.where(is_observed, place, 0), axis=2)
    never = 3 * len(place)  # This lies further from every step than the start does.
    backwards = xp.where(is_observed, place, never)[..., ::-1]
    later = -accumulate(-backwards, axis=2)[..., ::-1]
    nearest = xp.where(later - place < place - earlier, later, earlier)
    values = xp.pad(responses.totals, [(0, 0), (0, 0), (1, 0)], constant_values=before)
    return xp.take_along_axis(values, nearest, axis=2)


@dataclasses.dataclass(frozen=True)
class History(Memory):
    """A state is the lags, and then four counts: the steps in the present state, the 1s, any switch, and all steps."""

    @property
    def lags(self) -> Lags:
        """The part that keeps the last responses. The present state is the last one, so it keeps at least that."""
        return Lags(self.response, max(self.order, 1), self.initial)

    @property
    def names(self) -> tuple[str, ...]:
        return *self.lags.names, "time_in_state", "share_of_ones", "has_switched"

    @property
    def start(self) -> Float[np.ndarray, " S"]:
        return np.concatenate([self.lags.start, np.zeros(_COUNTS)])

    def advance(self, state: States, response: Float[Array, "*series"]) -> States:
        """Every count is linear in the state, so the mean state of a group advances exactly."""
        xp = namespace(state, response)
        spell, ones, switched, steps = xp.moveaxis(state[..., -_COUNTS:], -1, 0)
        switch = xp.abs(response - state[..., 0])
        counts = [(1 - switch) * spell + 1, ones + response, switched + switch * (1 - switched), steps + 1]
        lags = self.lags.advance(state[..., :-_COUNTS], response)
        return xp.concatenate([lags, xp.stack(counts, axis=-1)], axis=-1)

    def features(self, state: States) -> Features:
        """Each summary spans about 0 to 1. The value before step 1 counts in the share, so that it is never 0 / 0."""
        xp = namespace(state)
        spell, ones, switched, steps = xp.moveaxis(state[..., -_COUNTS:], -1, 0)
        summaries = [xp.log1p(spell) / _SPELL_SCALE, (ones + self.before) / (steps + 1), switched]
        return xp.concatenate([state[..., :-_COUNTS], xp.stack(summaries, axis=-1)], axis=-1)

    def states_along(self, responses: Responses) -> Float[Array, "rows replicates T S"]:
        """A gap would leave every later state unknown. So the summaries take it for the nearest observed response."""
        return super().states_along(Responses(nearest_observed(responses, self.before), responses.trials))

    def with_known_state(self, responses: Responses) -> Responses:
        """A cell is used if its lags were observed."""
        return self.lags.with_known_state(responses)

    def _cohort_count(self, steps: int) -> int:
        """Count the cohorts that so many steps can reach, with one for the series that have never switched."""
        oldest = np.cumsum(_periods(_COHORTS_PER_DOUBLING * steps.bit_length() + 1))
        return int(np.searchsorted(oldest, steps)) + 2

    def group_count(self, steps: int) -> float:
        return self.lags.state_count * self._cohort_count(steps)

    @property
    def first_group(self) -> Count:
        return self.lags.first_group

    def successors(self, step: Count, groups: int) -> Int[Array, "outcomes {groups}"]:
        """A group is a cohort and a state of the lags. Cohort 0 has never switched, and a switch leads to cohort 1."""
        patterns = int(self.lags.state_count)
        cohort, pattern = np.divmod(np.arange(groups), patterns)
        last = groups // patterns - 1
        is_handed_on = (cohort > 0) & (cohort < last) & ((step + 1) % _periods(last + 1)[cohort - 1] == 0)
        assert self.lags.states is not None
        is_switch = self.response.outcomes(1) != self.lags.states[pattern, 0]
        next_cohort = jnp.where(is_switch, 1, cohort + is_handed_on)
        return next_cohort * patterns + self.lags.successors(step, patterns)[:, pattern]
