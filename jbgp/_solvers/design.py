"""The design U = [F, X] of the unknowns u = (v, β) that all steps share."""

import jax.numpy as jnp
from jaxtyping import Float

from jbgp._base.pytree import pytree
from jbgp._base.types import Array, CellColumns, PerCell
from jbgp._solvers.sums import sum_blocks


@pytree
class Design:
    """The effects' features F and the mean's terms X. An axis along which one does not vary has length 1.

    The leading axes are (T, n, C) at the training cells, and (rows, steps, pasts) at new ones.
    """

    features: Float[Array, "#a #b #c R"]
    terms: Float[Array, "#a #b #c m"]

    def __matmul__(self, shared: Float[Array, " k *columns"]) -> Float[Array, "_ _ _ *columns"]:
        rank = self.features.shape[-1]
        mean = self.terms @ shared[rank:]
        return mean + self.features @ shared[:rank] if rank else mean

    def centre(self, shares: PerCell) -> tuple[Float[Array, "T n k"], Float[Array, "T n C j"]]:
        """Equation 3: Ū = Σ_c s_c U_c, and Ũ = U − Ū for the last j columns. The others are equal in every slot."""
        equal = self.features[:, :, 0]
        varying = self.terms
        if shares.shape[2] == 1:
            equal = jnp.broadcast_to(equal, (*shares.shape[:2], equal.shape[-1]))
            return jnp.concatenate([equal, varying[:, :, 0]], axis=2), 0 * varying
        if self.features.shape[2] > 1:
            features = jnp.broadcast_to(self.features, (*shares.shape, equal.shape[-1]))
            equal = equal[..., :0]
            varying = jnp.concatenate([features, varying], axis=-1)
        mean = jnp.sum(shares[..., None] * varying, axis=2)
        equal = jnp.broadcast_to(equal, (*mean.shape[:2], equal.shape[-1]))
        return jnp.concatenate([equal, mean], axis=2), varying - mean[:, :, None]


def sum_by_slot(
    shares: PerCell, by_site: Float[Array, "T n k"], weights: PerCell, centred: Float[Array, "T n C j"]
) -> Float[Array, "n C k"]:
    """Σ_t (s by_site + W Ũ)."""
    within = jnp.einsum("tic,ticj->icj", weights, centred)
    return jnp.einsum("tic,tik->ick", shares, by_site).at[..., -within.shape[-1] :].add(within)


def sum_like(values: CellColumns, features: Float[Array, "#T n #C R"]) -> Float[Array, "#T n #C p"]:
    """Sum over the steps and the slots along which the features do not vary."""
    values = values if features.shape[2] > 1 else values.sum(axis=2, keepdims=True)
    return values if len(features) > 1 else sum_blocks(values)[None]
