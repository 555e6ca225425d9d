"""What a model knows of a series' past: which lags it reads, what came before step 1, and any state of no return."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jbgp._base.precision import has_tracer, namespace
from jbgp._base.types import Array
from jbgp._data.absorption import returns_from, with_absorbed_cells
from jbgp._data.responses import Responses

UNKNOWN = "unknown"
_CERTAIN = 1000.0  # a logit whose sigmoid is exactly 0 or 1


@dataclasses.dataclass(frozen=True)
class Past:
    """A cell can be used only if its `lags` are known. With `absorbing`, that is lag 1 alone."""

    lags: tuple[int, ...] = ()
    initial: int | str = 0
    absorbing: int | None = None

    @property
    def order(self) -> int:
        """The longest lag."""
        return max(self.lags, default=0)

    @property
    def before(self) -> float:
        """The responses before step 1, unless they are `stationary`. No series is absorbed before it begins."""
        return float(self.initial == 1 if self.absorbing is None else 1 - self.absorbing)

    @property
    def skipped(self) -> int:
        """How many first responses enter a likelihood only as lags."""
        return self.order if self.initial == UNKNOWN else 0

    @property
    def stationary(self) -> bool:
        """Whether a new series begins in the long-run distribution of its first step's transitions."""
        return self.skipped > 0 and self.absorbing is None

    def is_known(self, responses: Responses) -> bool:
        """Whether every lag of every step is known."""
        return responses.complete and not self.stationary

    def absorb(
        self, logit: Float[Array, "rows steps pasts *draws"], lags: Float[Array, "#rows #steps pasts L"]
    ) -> Float[Array, "rows steps pasts *draws"]:
        """The logits, made certain after the absorbing value."""
        if self.absorbing is None:
            return logit
        ended = lags[..., 0].reshape(lags.shape[:3] + (1,) * (logit.ndim - 3)) == self.absorbing
        return namespace(logit, lags).where(ended, _CERTAIN * (2 * self.absorbing - 1), logit)

    def check(self, responses: Responses, name: str) -> None:
        """Refuse a series that leaves the absorbing value."""
        if self.absorbing is None or has_tracer(responses):
            return
        left = returns_from(responses, self.absorbing)
        if left.any():
            row, _, step = np.argwhere(left)[0]
            raise ValueError(
                f"{name} leaves the absorbing value {self.absorbing} in row {row}, at column {step}; "
                f"{left.any(axis=2).sum()} series do. Correct them, check the coding, or fit with absorbing=None."
            )

    def completed(self, responses: Responses) -> Responses:
        """Fill in the cells after an absorbing value, so that both ways to code them give the same results."""
        return responses if self.absorbing is None else with_absorbed_cells(responses, self.absorbing)
