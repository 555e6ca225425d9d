"""What an effect's features leave out. The data say next to nothing of it, so it keeps its prior."""

import jax.numpy as jnp
from jaxtyping import Float

from jbgp._base.pytree import pytree
from jbgp._base.types import Array, Lags
from jbgp._kernels.lag_modes import LagModes
from jbgp._kernels.process import Leftover, covariance_of_sums, smooth_root


@pytree
class Omitted:
    """Σ_bc over_steps[t, b] · over_lags(past)[c] · scale[x, b, c] · G_bc(x), at some inputs and the first steps.

    Each G_bc is an independent copy of the GP `over_inputs`.
    """

    over_inputs: Leftover
    over_steps: Float[Array, "#steps B"]
    over_lags: LagModes
    scale: Float[Array, "#rows B M"]

    @classmethod
    def lasting(cls, leftover: Leftover) -> "Omitted":
        """One GP over the inputs, which is the same at every step."""
        return cls(leftover, jnp.ones((1, 1)), LagModes.constant(), jnp.ones((1, 1, 1)))

    def by_mode(self, copies: Float[Array, "rows B M draws"]) -> Float[Array, " rows #steps M draws"]:
        """Its coefficients of `over_lags`, for draws of the G_bc."""
        return jnp.einsum("tb,nbcj->ntcj", self.over_steps, self.scale[..., None] * copies)

    def one_by_one(self, normals: Float[Array, "B M draws"], lags: Lags) -> Float[Array, " rows #steps #pasts draws"]:
        """Draws that are right for each input taken alone."""
        deviation = smooth_root(self.over_inputs.variance)[:, None, None]
        if len(self.over_steps) > normals.shape[-1]:
            return self.over_lags(lags) @ self.by_mode(deviation[..., None] * normals)
        # This order takes less memory, and keeps the compiler from drawing the normals again for each row.
        loading = self.over_steps[..., None] * (deviation * self.scale)[:, None]
        return self.over_lags(lags) @ jnp.einsum("ntbc,bcj->ntcj", loading, normals)

    def covariance(
        self, lags: Lags, directions: Float[Array, "rows steps pasts q"], groups: Float[Array, "g rows"]
    ) -> Float[Array, "g q g q"]:
        """That of q sums of it over each group of rows, weighted by `directions`."""
        modes = jnp.sum(self.over_lags(lags)[..., None] * directions[:, :, :, None], axis=2)
        over_steps = jnp.broadcast_to(self.over_steps, (directions.shape[1], self.over_steps.shape[1]))
        loading = self.scale[..., None] * jnp.einsum("tb,ntcq->nbcq", over_steps, modes)
        by_copy = loading.reshape(len(loading), -1, loading.shape[-1])
        return covariance_of_sums(self.over_inputs.covariance(), by_copy, groups)
