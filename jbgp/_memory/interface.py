"""What a memory provides. Fitting, sampling and prediction know nothing else of a series' past.

A series has a *state*, which is a vector that each response advances. The mean and the effects do not see the state,
but its *features*. The rest of the package calls one vector of those a *past*.

To add a memory, subclass `Memory` in a file of its own, and list it in `MEMORIES` in `_record/options.py`. Its four
abstract members define it, and are enough to fit it, to predict after a complete history, and to simulate paths. If it
also lists its `states`, or gathers them in a few *groups*, predictions can average over responses that were not
observed. Listed states are each a group of their own.
"""

import abc
import dataclasses
import itertools
import math
from collections.abc import Collection
from typing import Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from jbgp._base.along_steps import after_first
from jbgp._base.meshes import varying_like
from jbgp._base.precision import has_tracer, namespace
from jbgp._base.types import Array, Count, Pasts
from jbgp._response.interface import Response
from jbgp._response.observed import Responses

UNKNOWN = "unknown"
"""The value of `initial` for series that were already under way at their first step."""

MOST_STATES = 1024
"""The most states that a prediction will average over."""

States: TypeAlias = Float[Array, "*series S"]
Features: TypeAlias = Float[Array, "*series L"]
ByState: TypeAlias = Float[Array, "rows states *rest"]
ByOutcome: TypeAlias = Float[Array, "outcomes rows states *rest"]


@dataclasses.dataclass(frozen=True)
class Memory(abc.ABC):
    """The mean may have terms for the first `order` features, and an effect may read them all.

    `advance`, `features` and `offset` are called on NumPy arrays as well as under a trace, so they use `namespace`.
    `start` and `states` make a new array each time, for the reason that `new_views` gives.
    """

    response: Response
    order: int = 0
    initial: int | str = 0  # the responses before step 1
    absorbing: int | None = None  # a value that a series never leaves

    @property
    @abc.abstractmethod
    def names(self) -> tuple[str, ...]:
        """The name of each feature, which its terms of the mean take."""

    @property
    @abc.abstractmethod
    def start(self) -> Float[np.ndarray, " S"]:
        """The state of a series before its first step."""

    @abc.abstractmethod
    def advance(self, state: States, response: Float[Array, "*series"]) -> States:
        """Give the state that follows this response."""

    @abc.abstractmethod
    def features(self, state: States) -> Features:
        """Give what the mean and the effects see of a state."""

    def offset(self, past: Features) -> Float[Array, "*series"] | None:
        """Give any part of the linear predictor that the past fixes, with no coefficient."""
        return None

    @property
    def size(self) -> int:
        """The number of features, L."""
        return len(self.names)

    def narrowed(self, features: Collection[int]) -> Self:
        """Give a memory that need only know these features, counted from 1, if that makes more cells usable."""
        return self

    # These methods follow observed series.

    @property
    def before(self) -> float:
        """The value that the responses before step 1 are taken to have."""
        return float(self.initial == 1)

    @property
    def skipped(self) -> int:
        """How many first responses only set the state, and are not themselves scored."""
        return 0

    @property
    def stationary(self) -> bool:
        """Whether a new series begins in a random state, whose chances `first_weights` gives, and not at `start`."""
        return False

    def states_along(self, responses: Responses) -> Float[Array, "rows replicates T S"]:
        """Give the state of each series before each step. It means nothing outside `with_known_state`."""
        xp = namespace(responses)
        by_step = xp.moveaxis(responses.totals, -1, 0)
        first = xp.broadcast_to(self.start, (*by_step.shape[1:], len(self.start)))
        if not has_tracer(responses):
            states = xp.stack(list(itertools.accumulate(by_step[:-1], self.advance, initial=first)))
        else:
            _, states = lax.scan(
                lambda state, y: (self.advance(state, y), state), varying_like(first, by_step), by_step
            )
        return xp.moveaxis(states, 0, 2)

    def pasts_along(self, responses: Responses) -> Float[Array, "rows T replicates L"]:
        """Give the features of each series' state at each step, with the axes that prediction uses."""
        return self.features(self.states_along(responses)).swapaxes(1, 2)

    def with_known_state(self, responses: Responses) -> Responses:
        """Keep the responses whose state is known. In general a state depends on every earlier response."""
        is_known = ~after_first(responses.trials == 0)
        return Responses(responses.totals * is_known, responses.trials * is_known)

    def usable(self, responses: Responses) -> Responses:
        """Give the totals and trials that enter a fit."""
        return self.with_known_state(responses)

    def is_known(self, responses: Responses) -> bool:
        """Say whether the state is known at every step."""
        return responses.complete and not self.stationary

    def check(self, responses: Responses, name: str) -> None:
        """Raise `ValueError` if the argument `name` holds series that this memory rules out."""
        return

    def completed(self, responses: Responses) -> Responses:
        """Fill in any missing responses that the observed ones make certain."""
        return responses

    def absorb(self, eta: Float[Array, "*cells"], past: Float[Array, "*_ L"]) -> Float[Array, "*cells"]:
        """Replace η wherever the past makes the response certain. Any axes of η beyond those of the pasts come last."""
        return eta

    # These methods serve a memory that lists its states.

    @property
    def states(self) -> Float[np.ndarray, "states S"] | None:
        """Every state that a series can reach, or None if they cannot be listed."""
        return None

    @property
    def state_count(self) -> float:
        """The number of `states`, which is infinite if they cannot be listed."""
        return np.inf if self.states is None else len(self.states)

    @property
    def every_past(self) -> Float[Array, "1 1 states L"]:
        """The features of all the `states`, for any row and any step."""
        assert self.states is not None
        return self.features(self.states)[None, None]

    def index(self, state: States) -> Int[Array, "*series"]:
        """Give the position of each state among the `states`."""
        return namespace(state).all(state[..., None, :] == self.states, axis=-1).argmax(axis=-1)

    def sum_by_state(
        self, values: Float[Array, "rows steps slots *rest"], past: Pasts
    ) -> Float[np.ndarray, "rows steps states *rest"]:
        """Add up values of the slots that have the same past, under that past's state."""
        is_alike = (past[..., None, :] == self.every_past[0, 0]).all(axis=-1)
        state = np.broadcast_to(is_alike.argmax(axis=-1), values.shape[:3])
        is_in_state = state[..., None] == np.arange(int(self.state_count))
        return np.einsum("ntcs,ntc...->nts...", is_in_state, values)

    # These methods average over the groups. A memory that lists no states overrides the first three.

    def group_count(self, steps: int) -> float:
        """Count the groups that series of so many steps need. That is infinite if the memory has none."""
        return self.state_count

    @property
    def first_group(self) -> Count:
        """The group of a series before its first step."""
        return int(self.index(self.start))

    def successors(self, step: Count, groups: int) -> Int[Array, "outcomes {groups}"]:
        """Give the group that follows each outcome in each of so many groups, at this step."""
        states = self.states
        assert states is not None and self.response.outcome_count is not None
        outcomes = range(self.response.outcome_count)
        return np.stack([self.index(self.advance(states, np.full(len(states), float(y)))) for y in outcomes])

    def require_groups(self, steps: int, cause: str, remedy: str) -> int:
        """Give the `group_count`, or raise `ValueError` if it is too many to average over. `cause` says why."""
        groups = self.group_count(steps)
        if groups > MOST_STATES:
            raise ValueError(
                f"{cause}, so the result must average over {'endlessly many' if groups == np.inf else groups} pasts; "
                f"the limit is {MOST_STATES}, which {int(math.log2(MOST_STATES))} lags alone reach. {remedy}"
            )
        return int(groups)

    def merge(self, joint: ByOutcome, step: Count) -> ByState:
        """Add up the weights of the outcomes and groups that lead to each next group."""
        groups = joint.shape[2]
        leads_to = jax.nn.one_hot(self.successors(step, groups), groups, dtype=joint.dtype)
        return jnp.einsum("yns...,ysu->nu...", joint, leads_to)

    def following(self, values: ByState, step: Count) -> ByOutcome:
        """Pick the value of the group that follows each outcome in each group. This is the transpose of `merge`."""
        return jnp.moveaxis(values[:, self.successors(step, values.shape[1])], 1, 0)

    def first_weights(self, chances: ByOutcome) -> ByState:
        """Give the probability of each group before step 1, from the chances of the outcomes at that step."""
        return jnp.zeros_like(chances[0]).at[:, self.first_group].set(1.0)
