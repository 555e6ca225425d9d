"""Observed series, in the one form that every layer reads."""

import math

import numpy as np
from jaxtyping import Bool, Float

from jbgp._base.arithmetic import nearest_power_of_two
from jbgp._base.precision import has_tracer
from jbgp._base.pytree import pytree
from jbgp._base.types import Array


@pytree
class Responses:
    """Each cell holds the number of responses that were observed there, as `trials`, and their sum, as `totals`.

    A missing cell has no trials and a total of 0, so an array's shape never depends on what is missing.
    """

    totals: Float[Array, "rows replicates T"]
    trials: Float[Array, "rows replicates T"]

    @classmethod
    def unobserved(cls, rows: int, steps: int) -> "Responses":
        """Give one series for each row, of which nothing is known."""
        nothing = np.broadcast_to(0.0, (rows, 1, steps))
        return cls(nothing, nothing)

    @property
    def steps(self) -> int:
        return self.trials.shape[-1]

    @property
    def seen(self) -> Bool[Array, "rows T"]:
        """The cells in which any replicate has a response."""
        return self.trials.sum(axis=1) > 0

    @property
    def complete(self) -> bool:
        """Whether every step's past is known to have been observed. The last step is in nobody's past."""
        return not has_tracer(self) and bool(np.all(self.trials[..., :-1] > 0))

    @property
    def neighbours(self) -> tuple[Float[Array, " pairs"], Float[Array, " pairs"]]:
        """The earlier and the later response of every two in a row that were both observed."""
        both = (self.trials[..., :-1] > 0) & (self.trials[..., 1:] > 0)
        return self.totals[..., :-1][both], self.totals[..., 1:][both]

    @property
    def span(self) -> tuple[float, float]:
        """Round limits that hold every response. Fits to similar data then share their compiled code."""
        values = (self.totals / np.maximum(self.trials, 1))[self.trials > 0]
        if not values.size:
            return 0.0, 1.0
        grain = nearest_power_of_two(max(float(np.ptp(values)) / 4, 1.0))
        lowest = grain * math.floor(values.min() / grain)
        return lowest, max(grain * math.ceil(values.max() / grain), lowest + 1)

    def has_value(self, value: int) -> Bool[Array, "rows replicates T"]:
        """Mark the responses that were observed and equal `value`."""
        return (self.trials > 0) & (self.totals == value)

    def one_series_in_each_row(self) -> "Responses":
        """Give each replicate a row of its own."""
        return Responses(self.totals.reshape(-1, 1, self.steps), self.trials.reshape(-1, 1, self.steps))

    def where(self, kept: Bool[Array, "#rows #replicates #T"]) -> "Responses":
        """Make every cell that is not `kept` missing."""
        return Responses(self.totals * kept, self.trials * kept)
