"""What a kind of values provides. Responses that take the same values share one, so a new one is seldom needed."""

import abc
import dataclasses
import math
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Bool, Float

from jbgp._base.arithmetic import nearest_power_of_two
from jbgp._base.types import Array, Elementwise, Flag
from jbgp._response.observed import Responses
from jbgp._response.summaries import Summaries


@dataclasses.dataclass(frozen=True)
class Domain(abc.ABC):
    """The values that a response can take, which lie within the `limits`.

    If there are only two, they are listed as the `outcomes`. Their mean then says all that there is to say, so it is
    what `predict` describes. Such responses can also be pooled in a cell, and summed over where they were not seen.
    """

    limits: tuple[float, float]
    grain: float = 1.0  # the least difference between two values that means anything
    usual_noise: str = "negative_binomial"  # that a calibration gives a noisy field, if its user declared none

    outcomes: ClassVar[tuple[int, ...]] = ()
    may_absorb: ClassVar[tuple[int, ...]] = ()  # the values that a model can take for states of no return
    summaries: ClassVar[Summaries]  # what `memory="history"` keeps of a whole past
    is_whole: ClassVar[bool] = True  # whether the values are whole numbers
    interaction_order: ClassVar[int] = 0  # that `fit_emulator` gives the mean
    predicted: ClassVar[str]  # the name of what `predict` describes
    averaged: ClassVar[str]  # the name of what a curve describes

    @property
    @abc.abstractmethod
    def words(self) -> str:
        """The values, in words, for an error message."""

    @abc.abstractmethod
    def accepts(self, values: Float[Array, "*cells"]) -> Bool[Array, "*cells"]:
        """Mark the values that a response can take."""

    @abc.abstractmethod
    def recoding_advice(self, name: str, distinct: list[Any]) -> str:
        """Say what to do about the argument `name`, not all of whose `distinct` values are accepted."""

    @abc.abstractmethod
    def statistics(self, series: Float[Array, "*sets series T"], seen: Bool[Array, "series T"]) -> dict[str, Array]:
        """Describe the steps and the whole paths of each set of series, for a predictive check of the `seen` cells."""

    def floor(self, number: float) -> float:
        """Round a number down to a value of this kind."""
        return math.floor(number)

    def span(self, amounts: Responses) -> tuple[float, float]:
        """Give limits that hold every amount. Round ones let fits to similar data share their compiled code."""
        values = amounts.observed
        if not values.size:
            return 0.0, 1.0
        grain = nearest_power_of_two(max(float(np.ptp(values)) / 4, 1.0))
        lowest = grain * math.floor(values.min() / grain)
        return lowest, max(grain * math.ceil(values.max() / grain), lowest + 1)

    def doubts(self, responses: Responses, name: str) -> list[str]:
        """Give a message for each sign that the argument `name`, though accepted, does not hold what was meant."""
        return []

    def is_separated(self, totals: Elementwise, trials: Elementwise, eta: Elementwise) -> Flag:
        """Say whether η predicts the responses so well that making it larger would always fit them better."""
        return np.False_
