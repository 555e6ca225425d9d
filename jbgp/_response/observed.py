"""Observed series, in the one form that every layer reads."""

import numpy as np
from jaxtyping import Bool, Float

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

    def has_value(self, value: int) -> Bool[Array, "rows replicates T"]:
        """Mark the responses that were observed and equal `value`."""
        return (self.trials > 0) & (self.totals == value)

    def where(self, kept: Bool[Array, "#rows #replicates #T"]) -> "Responses":
        """Make every cell that is not `kept` missing."""
        return Responses(self.totals * kept, self.trials * kept)
