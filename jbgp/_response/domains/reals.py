"""Series of real numbers."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jbgp._base.types import Array
from jbgp._response.domains.sizes import Sizes
from jbgp._response.observed import Responses


class Reals(Sizes):
    """Any numbers within the limits, which the training runs showed."""

    is_whole = False
    predicted = "value"
    averaged = "mean value"

    @property
    def words(self) -> str:
        lowest, highest = self.limits
        if lowest == -np.inf:
            return "finite numbers"
        return "numbers from 0 " + ("up" if highest == np.inf else f"to {highest:g}") + ", as the training runs do,"

    def accepts(self, values: Float[Array, "*cells"]) -> Bool[Array, "*cells"]:
        lowest, highest = self.limits
        return np.isfinite(values) & (values >= lowest) & (values <= highest)

    def recoding_advice(self, name: str, distinct: list[Any]) -> str:
        if isinstance(distinct[0], str) or not np.isfinite(distinct).all():
            return "Convert it to finite numbers, with NaN for missing"
        return "If the simulator can give those, fit all the runs again with fit_emulator"

    def floor(self, number: float) -> float:
        return float(number)

    def span(self, amounts: Responses) -> tuple[float, float]:
        values = amounts.observed
        return (float(values.min()), float(values.max())) if values.size and np.ptp(values) else (0.0, 1.0)

    def statistics(self, series: Float[Array, "*sets series T"], seen: Bool[Array, "series T"]) -> dict[str, Array]:
        return self._statistics(series, seen, np.asarray, "value")
