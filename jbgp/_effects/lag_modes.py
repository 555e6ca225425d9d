"""Features of the past whose inner product is the correlation exp(−Σ |y_l − y′_l| / θ_l).

With ρ = exp(−1/θ), one lag's correlation is (1 + ρ)/2 + (1 − ρ)/2 · s s′, where s = 1 − 2y. So there is one
feature, or mode, for each set of lags: the product of their s. Large sets matter least.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbgp._base.precision import namespace
from jbgp._base.pytree import pytree
from jbgp._base.types import Array

MOST_MODES = 16  # besides one for each lag


@pytree
class LagModes:
    """Some of the modes. A row of `masks` is 1 for the lags in that mode's set."""

    masks: Float[Array, "M L"]
    amplitudes: Float[Array, " M"]

    @classmethod
    def of(cls, masks: Float[Array, "M L"], theta: Float[Array, " L"]) -> "LagModes":
        """Give these modes the amplitudes that the lags' θ imply."""
        xp = namespace(masks, theta)
        odd = -xp.expm1(-1 / theta) / 2
        return cls(masks, xp.exp(xp.sum(masks * xp.log(odd) + (1 - masks) * xp.log1p(-odd), axis=1) / 2))

    def signs(self, past: Float[Array, "*cells _"]) -> Float[Array, "*#cells M"]:
        """Give each mode's product of signs after these pasts. Older lags than its own are ignored."""
        values = jnp.ones((1,) * (past.ndim - 1) + self.amplitudes.shape)
        for lag in range(self.masks.shape[1]):
            values *= 1 - 2 * self.masks[:, lag] * past[..., lag, None]
        return values

    def __call__(self, past: Float[Array, "*cells _"]) -> Float[Array, "*#cells M"]:
        return self.amplitudes * self.signs(past)


def leading_masks(theta: Float[np.ndarray, " L"]) -> Float[np.ndarray, "M L"]:
    """Choose the modes to keep: the empty set, each lag alone, and the larger sets that have the most variance."""
    log_variance_ratio = np.log(np.tanh(0.5 / theta))
    masks = np.zeros((1, len(theta)))
    for single in np.eye(len(theta)):
        masks = np.vstack([masks, masks + single])
        priority = np.where(masks.sum(axis=1) <= 1, np.inf, masks @ log_variance_ratio)
        masks = masks[np.argsort(-priority, kind="stable")[: MOST_MODES + len(theta)]]
    return masks
