"""Series of whole numbers from 0 up."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jbgp._base.text import first_wrong
from jbgp._base.types import Array
from jbgp._response.domains.interface import Domain
from jbgp._response.observed import Responses
from jbgp._response.summaries import Averages

_LARGEST_COUNT = 2.0**53
_LEAST_RISES = 20
_WILD_RATIO = 100


def _wild_warnings(responses: Responses, name: str) -> list[str]:
    """Give the message for a few counts that lie far above all the others, as a code or a slip of the keys does."""
    counts = responses.totals[responses.trials > 0]
    largest = np.sort(counts)[-max(len(counts) // 100, 1) - 1 :]
    jumps = np.flatnonzero(largest[1:] > _WILD_RATIO * (largest[:-1] + 1))
    if not len(jumps) or len(np.unique(counts[counts <= largest[jumps[0]]])) < 3:
        return []
    usual = largest[jumps[0]]
    cells = responses.totals[:, 0] if responses.trials.shape[1] == 1 else responses.totals
    return [
        f"{name} has {first_wrong(cells, cells > usual)}, while all but {np.sum(cells > usual)} of its counts are at "
        f"most {usual:.0f}. So wild a value distorts every result. Correct it, or make it NaN if it is a code."
    ]


def _cumulative_warnings(responses: Responses, name: str) -> list[str]:
    """Give the message for counts that often rise and never fall, if these do."""
    earlier, later = responses.neighbours
    if np.any(later < earlier) or np.sum(later > earlier) < _LEAST_RISES:
        return []
    return [
        f"{name} never falls from one step to the next, so it looks cumulative, and emulated series could fall. "
        f"Difference it, as in np.diff({name}, axis=-1, prepend=0), and add the emulated counts up again."
    ]


@dataclasses.dataclass(frozen=True)
class Counts(Domain):
    """Whole numbers, which may have an upper limit. A cell holds one of them, or none."""

    limits: tuple[float, float] = (0.0, np.inf)

    may_absorb = (0,)
    summaries = Averages()
    interaction_order = 1  # An input usually sets a rate, which multiplies the last count.
    predicted = "count"
    averaged = "mean count"

    @property
    def words(self) -> str:
        _, highest = self.limits
        return "whole numbers from 0 " + ("up" if highest == np.inf else f"to upper={highest:.0f}")

    def accepts(self, values: Float[Array, "*cells"]) -> Bool[Array, "*cells"]:
        return (values >= 0) & (values <= min(self.limits[1], _LARGEST_COUNT)) & (values == np.round(values))

    def recoding_advice(self, name: str, distinct: list[Any]) -> str:
        """Tell text, negative values, fractions and values above the limit apart, since each has its own remedy."""
        if isinstance(distinct[0], str) or not np.isfinite(distinct).all():
            return "Convert it to finite numbers, with NaN for missing"
        if distinct[0] < 0:
            return "Make any code for not observed NaN; if the values are changes, pass the counts themselves"
        if not all(value.is_integer() for value in distinct):
            return "Round it; for rates, pass the counts themselves with exposure=; or threshold it to 0 and 1"
        if distinct[-1] > _LARGEST_COUNT:
            return f"No count over {_LARGEST_COUNT:.0e} can be stored exactly, so correct it, or make it NaN"
        return "Raise upper, or correct those values"

    def doubts(self, responses: Responses, name: str) -> list[str]:
        return _wild_warnings(responses, name) + _cumulative_warnings(responses, name)

    def statistics(self, series: Float[Array, "*sets series T"], seen: Bool[Array, "series T"]) -> dict[str, Array]:
        """Sizes are taken as square roots, so that a few large runs do not decide everything."""

        def mean(values: Array, among: Array) -> Array:
            return np.sum(values * among, axis=(-2, -1)) / max(int(among.sum()), 1)

        has_data = seen.any(axis=-1)
        counts = np.where(seen, series, 0.0)[..., has_data, :]
        seen = seen[has_data]
        roots = np.sqrt(counts)
        has_change = seen[:, 1:] & seen[:, :-1]
        changes = np.diff(roots, axis=-1)
        mean_square = mean(changes**2, has_change)
        in_a_row = mean(changes[..., 1:] * changes[..., :-1], has_change[:, 1:] & has_change[:, :-1])
        return {
            "share of 0s": mean(counts == 0, seen),
            "rms change of the root": np.sqrt(mean_square),
            "correlation of changes": in_a_row / np.maximum(mean_square, np.finfo(float).tiny),
            "mean root of peak": roots.max(axis=-1).mean(axis=-1),
            "mean step of peak": 1 + roots.argmax(axis=-1).mean(axis=-1),
            "sd of root of total": np.sqrt(counts.sum(axis=-1)).std(axis=-1),
        }
