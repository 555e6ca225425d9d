"""What a kind of values provides. Responses that take the same values share one, so a new one is seldom needed."""

import abc
import dataclasses
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Bool, Float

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

    outcomes: ClassVar[tuple[int, ...]] = ()
    may_absorb: ClassVar[tuple[int, ...]] = ()  # the values that a model can take for states of no return
    summaries: ClassVar[Summaries]  # what `memory="history"` keeps of a whole past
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

    def doubts(self, responses: Responses, name: str) -> list[str]:
        """Give a message for each sign that the argument `name`, though accepted, does not hold what was meant."""
        return []

    def is_separated(self, totals: Elementwise, trials: Elementwise, eta: Elementwise) -> Flag:
        """Say whether η predicts the responses so well that making it larger would always fit them better."""
        return np.False_
