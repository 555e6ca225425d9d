"""The design U = [F, X] of the unknowns u = (v, β) that all steps share."""

import jax.numpy as jnp
from jaxtyping import Float

from jbgp._base.pytree import pytree
from jbgp._base.types import Array, PerCell
from jbgp._data.terms import Design
from jbgp._solvers.sums import sum_blocks


@pytree
class SharedDesign:
    """The effects' features F beside the mean's design X. An axis along which one does not vary has length 1.

    The leading axes are (T, n, C) at the training cells, and (rows, steps, pasts) at new ones.
    """

    features: Float[Array, "#a #b #c R"]
    mean: Design

    def predictor(self, shared: Float[Array, " k"]) -> Float[Array, "_ _ _"]:
        """Give the part of the linear predictor that u and the offset make."""
        rank = self.features.shape[-1]
        return self.mean.predictor(shared[rank:], self.features @ shared[:rank] if rank else None)

    def times(self, changes: Float[Array, "k p"]) -> Float[Array, "_ _ _ p"]:
        """Give how far the linear predictor moves for each of some changes in u."""
        rank = self.features.shape[-1]
        by_mean = self.mean.matrix @ changes[rank:]
        return by_mean + self.features @ changes[:rank] if rank else by_mean

    def centre(self, shares: PerCell) -> tuple[Float[Array, "T n k"], Float[Array, "T n C j"]]:
        """Equation 3: split U into its mean at each site, Ū = Σ_c s_c U_c, and the deviations Ũ = U − Ū.

        Only the last j columns of Ũ are given. The others are 0, because those features are equal in every slot.
        """
        equal = self.features[:, :, 0]
        varying = self.mean.matrix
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
    """Sum s by_site + W Ũ over the steps, where `centred` holds the last columns of Ũ."""
    of_deviations = jnp.einsum("tic,ticj->icj", weights, centred)
    return jnp.einsum("tic,tik->ick", shares, by_site).at[..., -of_deviations.shape[-1] :].add(of_deviations)


def sum_like(values: Float[Array, "T n _ p"], features: Float[Array, "#T n #C R"]) -> Float[Array, "#T n #C p"]:
    """Sum over the steps and the slots along which the features do not vary."""
    values = values if features.shape[2] > 1 else values.sum(axis=2, keepdims=True)
    return values if len(features) > 1 else sum_blocks(values)[None]
