"""What series of counts and of real numbers have in common."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from jbgp._base.text import first_wrong
from jbgp._base.types import Array
from jbgp._response.domains.interface import Domain
from jbgp._response.observed import Responses
from jbgp._response.summaries import Averages

_WILD_RATIO = 100


class Sizes(Domain):
    """Values that are too many to list. A cell holds one of them, or none."""

    summaries = Averages()
    interaction_order = 1  # An input usually sets a rate, which multiplies the last response.

    def doubts(self, responses: Responses, name: str) -> list[str]:
        """Give the message for a few values that are far larger than all the others, as a code or a slip is."""
        sizes = np.abs(responses.observed)
        largest = np.sort(sizes)[-max(len(sizes) // 100, 1) - 1 :]
        jumps = np.flatnonzero(largest[1:] > _WILD_RATIO * (largest[:-1] + self.grain))
        if not len(jumps) or len(np.unique(sizes[sizes <= largest[jumps[0]]])) < 3:
            return []
        usual = largest[jumps[0]]
        cells = responses.totals[:, 0] if responses.trials.shape[1] == 1 else responses.totals
        is_wild = np.abs(cells) > usual
        return [
            f"{name} has {first_wrong(cells, is_wild)}, while all but {is_wild.sum()} of its {self.predicted}s are at "
            f"most {usual:.10g}. So wild a value distorts every result. Correct it, or make it NaN if it is a code."
        ]

    def _statistics(
        self,
        series: Float[Array, "*sets series T"],
        seen: Bool[Array, "series T"],
        scale: Callable[[Array], Array],
        name: str,
    ) -> dict[str, Array]:
        """Give the `statistics`, with sizes on a `scale` that has this `name`."""

        def mean(values: Array, among: Array) -> Array:
            return np.sum(values * among, axis=(-2, -1)) / max(int(among.sum()), 1)

        has_data = seen.any(axis=-1)
        values = np.where(seen, series, 0.0)[..., has_data, :]
        seen = seen[has_data]
        sizes = scale(values)
        has_change = seen[:, 1:] & seen[:, :-1]
        changes = np.diff(sizes, axis=-1)
        mean_square = mean(changes**2, has_change)
        in_a_row = mean(changes[..., 1:] * changes[..., :-1], has_change[:, 1:] & has_change[:, :-1])
        sizes = np.where(seen, sizes, -np.inf)
        return {
            "share of 0s": mean(values == 0, seen),
            f"rms change of the {name}": np.sqrt(mean_square),
            "correlation of changes": in_a_row / np.maximum(mean_square, np.finfo(float).tiny),
            f"mean {name} of peak": sizes.max(axis=-1).mean(axis=-1),
            "mean step of peak": 1 + sizes.argmax(axis=-1).mean(axis=-1),
            f"sd of {name} of total": scale(values.sum(axis=-1)).std(axis=-1),
        }
