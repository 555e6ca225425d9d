"""Observed series, in the one form that every layer reads."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from jbgp._base.along_steps import shifted
from jbgp._base.precision import has_tracer
from jbgp._base.pytree import pytree
from jbgp._base.subsets import without
from jbgp._base.types import Array


@pytree
class Responses:
    """Each cell holds the number of responses that were observed there, as `trials`, and their sum, as `totals`.

    A missing cell has no trials and a total of 0, so an array's shape never depends on what is missing. If the
    simulator has several outputs, the `others` are those of the same runs. With none, none was observed.
    """

    totals: Float[Array, "rows replicates T"]
    trials: Float[Array, "rows replicates T"]
    others: tuple[Any, ...] = ()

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
        if has_tracer(self):
            return False
        return bool(np.all(self.trials[..., :-1] > 0)) and all(other.trials.all() for other in self.others)

    @property
    def observed(self) -> Float[Array, " observed"]:
        """The mean response of each cell that has any."""
        return (self.totals / np.maximum(self.trials, 1))[self.trials > 0]

    @property
    def changes(self) -> Float[np.ndarray, " changes"]:
        """The change from each observed value of a series to its next, across any gap."""
        row, replicate, _ = np.nonzero(self.trials)
        return np.diff(self.observed)[(np.diff(row) == 0) & (np.diff(replicate) == 0)]

    @property
    def neighbours(self) -> tuple[Float[Array, " pairs"], Float[Array, " pairs"]]:
        """The earlier and the later response of every two in a row that were both observed."""
        both = (self.trials[..., :-1] > 0) & (self.trials[..., 1:] > 0)
        return self.totals[..., :-1][both], self.totals[..., 1:][both]

    @property
    def net_direction(self) -> int:
        """Whether the series rise on the whole, as 1, or fall, as −1."""
        return -1 if self.changes.sum() < 0 else 1

    def amounts(self, direction: int, before: float) -> "Responses":
        """Give how far cumulative series move in their `direction` at each step. With 0, give the series themselves."""
        if not direction:
            return self
        trials = self.trials * shifted(self.trials, 1, before=1.0)
        return Responses(trials * direction * (self.totals - shifted(self.totals, 1, before)), trials)

    def has_value(self, value: int) -> Bool[Array, "rows replicates T"]:
        """Mark the responses that were observed and equal `value`."""
        return (self.trials > 0) & (self.totals == value)

    def one_series_in_each_row(self) -> "Responses":
        """Give each replicate a row of its own."""
        return jax.tree.map(lambda part: part.reshape(-1, 1, self.steps), self)

    def where(self, kept: Bool[Array, "#rows #replicates #T"]) -> "Responses":
        """Make every cell that is not `kept` missing. The other outputs stay as they are."""
        return Responses(self.totals * kept, self.trials * kept, self.others)


def with_each_other(outputs: Sequence[Responses]) -> list[Responses]:
    """Give the series of each output with all the rest as its `others`."""
    alone = [Responses(own.totals, own.trials) for own in outputs]
    return [Responses(own.totals, own.trials, without(alone, place)) for place, own in enumerate(alone)]
