"""The one memory, which serves every response: the last few responses, and any summaries of all of them.

A series has a *state*, which is a vector that each response advances. It lists the lags from the newest to the oldest,
then the summaries' sums, and then any `Context`. The mean and the effects do not see the state, but its *features*. The
rest of the package calls one vector of those a *past*. The lags and the sums are of amounts, as in `Response`.
"""

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np
from jaxtyping import Bool, Float

from jbgp._base.along_steps import from_first, shifted
from jbgp._base.precision import namespace
from jbgp._base.types import Array
from jbgp._memory.absorbing import after_event, steps_at_risk
from jbgp._memory.context import Context
from jbgp._memory.filling import nearest_observed
from jbgp._response.interface import Response
from jbgp._response.observed import Responses, with_each_other
from jbgp._response.summaries import Summaries

T = TypeVar("T")

UNKNOWN = "unknown"
"""The value of `initial` for series that were already under way at their first step."""
CERTAIN = 1e4
"""An η of this size gives a response at the very end of its range, whatever its noise."""

States: TypeAlias = Float[Array, "*series S"]


@dataclasses.dataclass(frozen=True)
class Memory:
    """It keeps `order` responses. Its methods run in NumPy as well as under a trace."""

    response: Response
    order: int = 0
    initial: float | str = 0  # the responses before step 1
    absorbing: int | None = None  # a value that a series never leaves
    summaries: Summaries | None = None
    usual: float = 0.0  # a response in the middle of their range, from which an unknown start is burnt in
    unread: tuple[int, ...] = ()  # lags that the model does not read, so that a cell is usable without them
    context: Context = dataclasses.field(default_factory=Context)

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each feature, which its terms of the mean take."""
        lags = (f"lag{lag}" for lag in range(1, self.order + 1))
        return *lags, *(self.summaries.names if self.summaries else ()), *self.context.names

    @property
    def size(self) -> int:
        """The number of features, L."""
        return len(self.names)

    @property
    def before(self) -> float:
        """The value that the responses before step 1 are taken to have. No series is absorbed before it begins."""
        value = self.usual if self.initial == UNKNOWN else float(self.initial)
        return 1 - value if value == self.absorbing else value

    @property
    def skipped(self) -> int:
        """How many first responses only set the state, and are not themselves scored."""
        return self.order if self.initial == UNKNOWN else 0

    @property
    def past_is_constant(self) -> bool:
        """Whether a series has the same past until it is absorbed, because only one other value is possible."""
        return self.absorbing is not None and self.state_count < np.inf

    @property
    def stationary(self) -> bool:
        """Whether a new series begins in a random state, and not at `start`."""
        return self.skipped > 0 and not self.past_is_constant

    @property
    def state_count(self) -> float:
        """The number of states, which is infinite if they cannot be listed."""
        outcomes = self.response.domain.outcomes
        return len(outcomes) ** self.order if outcomes and not (self.summaries or self.context) else np.inf

    @property
    def start(self) -> Float[np.ndarray, " S"]:
        """The state before the first step. It is a new array each time, for the reason that `new_views` gives."""
        sums = [self.summaries.start(self._amount_before)] if self.summaries else []
        return np.concatenate([np.full(self.order, self._amount_before), *sums, self.context.start(self.before)])

    @property
    def _amount_before(self) -> float:
        return 0.0 if self.response.direction else self.before

    def split(self, state: States) -> tuple[Array, Array]:
        """Give the part of a state that has the series' own amounts, and that of the context."""
        size = state.shape[-1] - self.context.state_size
        return state[..., :size], state[..., size:]

    def within_limits(self, state: States) -> States:
        """Raise any of its own amounts that an average over paths has moved below the least that is possible."""
        xp = namespace(state)
        own, context = self.split(state)
        least = self.response.least_amount
        return xp.concatenate([xp.where(own < least, least, own), context], axis=-1)

    def last(self, state: States) -> Float[Array, "*series"]:
        """Give the last response."""
        own, context = self.split(state)
        return (context if self.context.has_total else own)[..., 0]

    def advance(self, state: States, value: Float[Array, "*series"], limits: Any = None) -> States:
        """Give the state that follows this response. Its amount is remembered only as far as any two `limits`."""
        xp = namespace(state, value)
        own, context = self.split(state)
        amount = value
        if self.context.has_total:
            amount = xp.maximum(self.response.direction * (value - context[..., 0]), 0.0)
            context = xp.concatenate([value[..., None], context[..., 1:]], axis=-1)
        if limits is not None:
            amount = xp.where(amount < limits[0], limits[0], xp.minimum(amount, limits[1]))
        lags = xp.concatenate([amount[..., None], own], axis=-1)[..., : self.order]
        sums = [self.summaries.advance(own[..., self.order :], own[..., 0], amount)] if self.summaries else []
        return xp.concatenate([lags, *sums, context], axis=-1)

    def after_other(self, state: States, place: int, value: Float[Array, "*series"]) -> States:
        """Give the state once the other output at this `place` has had this response."""
        own, context = self.split(state)
        return namespace(state, value).concatenate([own, self.context.after(context, place, value)], axis=-1)

    def features(self, state: States) -> Float[Array, "*series L"]:
        """Give what the mean and the effects see of a state."""
        own, context = self.split(state)
        parts = [self.response.level(own[..., : self.order])]
        if self.summaries:
            parts.append(self.summaries.features(own[..., self.order :], self.response.level))
        if self.context:
            parts.append(self.context.features(context))
        return namespace(state).concatenate(parts, axis=-1)

    def response_after(self, past: Float[Array, "*cells _"]) -> Response:
        """Give the response, with the last one for its base if the series are cumulative."""
        if not self.context.has_total:
            return self.response
        base = past[..., self.size - len(self.context.names)] / float(self.context.scales[0])
        return dataclasses.replace(self.response, base=base)

    def in_order(self, own: T, others: Sequence[T]) -> list[T]:
        """List what belongs to this output among what belongs to the others, in the order in which they are drawn."""
        return [*others[: self.place], own, *others[self.place :]]

    @property
    def place(self) -> int:
        """The number of outputs that are drawn before this one."""
        return sum(other.is_earlier for other in self.context.others)

    def every_output(self, responses: Responses) -> list[Responses]:
        """List the series of every output in order, each with the rest as its `others`."""
        others = [series for _, series in self.context.series_of(responses)]
        return with_each_other(self.in_order(responses, others))

    def narrowed(self, features: Collection[int]) -> Self:
        """Give a memory that need only know these features, counted from 1, if that makes more cells usable.

        The last response says whether a series has been absorbed, so that is kept even if no term reads it.
        """
        if self.summaries or self.context:
            return self
        read = {*features} if self.absorbing is None else {1, *features}
        order = max(read, default=0)
        return dataclasses.replace(self, order=order, unread=tuple(lag for lag in range(1, order) if lag not in read))

    def absorb(self, eta: Float[Array, "*cells"], past: Float[Array, "*_ L"]) -> Float[Array, "*cells"]:
        """Replace η wherever the past makes the response certain. Any axes of η beyond those of the pasts come last."""
        if self.absorbing is None:
            return eta
        is_low = past[..., 0] < self.response.level(np.array(0.5))
        has_ended = ~is_low if self.absorbing else is_low
        has_ended = has_ended.reshape(has_ended.shape + (1,) * (eta.ndim - has_ended.ndim))
        return namespace(eta, past).where(has_ended, CERTAIN if self.absorbing else -CERTAIN, eta)

    # These methods follow observed series.

    def pasts_along(self, responses: Responses) -> Float[Array, "rows T replicates L"]:
        """Give the features of each series' state before each step. Where that is not known, they are a first guess."""
        xp = namespace(responses)
        values = responses.totals
        if self.past_is_constant:  # Every step at risk has the same past, whether or not that was observed.
            values = xp.where(responses.trials > 0, values, self.before)
        if self.state_count == np.inf:
            values = nearest_observed(responses, self.before)
        if self.response.direction:
            values = xp.maximum(self.response.direction * (values - shifted(values, 1, self.before)), 0.0)
        lags = [shifted(values, lag, self._amount_before) for lag in range(1, self.order + 1)]
        states = xp.stack(lags, axis=-1) if lags else xp.zeros((*values.shape, 0))
        if self.summaries:
            states = xp.concatenate([states, self.summaries.along(values, self._amount_before)], axis=-1)
        if self.context:
            states = xp.concatenate([states, self.context.along(responses, self.before)], axis=-1)
        return self.features(states).swapaxes(1, 2)

    def known_lags(self, responses: Responses) -> Bool[Array, "rows replicates T"]:
        """Mark the steps whose lags were observed, and the others' latest responses, whether or not their own was."""
        is_known: Array = np.ones(responses.trials.shape, bool)
        for lag in range(1, self.order + self.context.has_total + 1):
            if lag not in self.unread:
                is_known = is_known & shifted(responses.trials > 0, lag, before=not self.skipped)
        for other, series in self.context.series_of(responses):
            is_known = is_known & other.known(series)
        return is_known

    def known_states(self, responses: Responses) -> Bool[Array, "rows replicates T"]:
        """Mark the steps whose whole state is known. The lags forget a missing response, and summaries never do."""
        is_known = self.known_lags(responses)
        return ~from_first(~is_known) if self.summaries else is_known

    def usable(self, responses: Responses) -> Responses:
        """Give the totals and trials that enter a fit. Those after a series is absorbed are certain, and do not."""
        if self.absorbing is None:
            return responses.where(self.known_lags(responses))
        if self.past_is_constant:  # A later response proves what happened in a gap.
            return steps_at_risk(responses, self.absorbing, first_step_counts=not self.skipped)
        return responses.where(self.known_lags(responses) & ~after_event(responses, self.absorbing))
