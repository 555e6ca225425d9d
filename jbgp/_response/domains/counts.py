"""Series of whole numbers from 0 up."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jbgp._base.types import Array
from jbgp._response.domains.sizes import Sizes

_LARGEST_COUNT = 2.0**53


@dataclasses.dataclass(frozen=True)
class Counts(Sizes):
    """Whole numbers, which may have an upper limit."""

    limits: tuple[float, float] = (0.0, np.inf)

    may_absorb = (0,)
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
            return "Make any code for not observed NaN; values that can be negative need response='real'"
        if not all(value.is_integer() for value in distinct):
            return (
                "Real values need response='real', and a noisy field an observation=; for rates, pass the counts "
                "themselves with exposure="
            )
        if distinct[-1] > _LARGEST_COUNT:
            return f"No count over {_LARGEST_COUNT:.0e} can be stored exactly, so correct it, or make it NaN"
        return "Raise upper, or correct those values"

    def statistics(self, series: Float[Array, "*sets series T"], seen: Bool[Array, "series T"]) -> dict[str, Array]:
        """Sizes are taken as square roots, so that a few large runs do not decide everything."""
        return self._statistics(series, seen, np.sqrt, "root")
