"""The series' intercepts b, given the shared unknowns and with Z_t integrated out.

Each slot is then one series, and B copies its intercept to every step. With P = W − W Var(Z_t | b, u) W, their
precision is A / τ², where A = I + τ² B′PB. Only Z_t ties two series together.
"""

import jax.numpy as jnp
from jaxtyping import Float, Int

from jbgp._base.arithmetic import squared_norm
from jbgp._base.pytree import pytree
from jbgp._base.types import Array, PerCell, Scalar
from jbgp._solvers.interface import Blocks
from jbgp._solvers.inverse import inverse_root_by_halves
from jbgp._solvers.placement import Placement
from jbgp._solvers.sums import sum_blocks


@pytree
class Intercepts:
    """The intercepts' posterior covariance, which is root @ root.T or, without a root, is diagonal."""

    variance: Float[Array, "n C"]
    root: Float[Array, "n C S"] | None
    coupled: Float[Array, "T n _"]  # Q_t B̄_t root
    site_variance: Float[Array, "T n"]  # what they add to that of a site's mean η
    cell_variance: Float[Array, "#T n C"]  # and to that of a cell's
    explained: Scalar  # tr(I − A⁻¹)
    log_determinant: Scalar  # of A

    def times(self, values: Float[Array, "n C p"]) -> Float[Array, "n C p"]:
        """Multiply `values` by their covariance."""
        if self.root is None:
            return self.variance[..., None] * values
        return self.root @ jnp.einsum("ics,icp->sp", self.root, values)


def independent_intercepts(prior: Scalar, weights: PerCell, shares: PerCell, placement: Placement) -> Intercepts:
    """Eliminate the intercepts of a model without Z_t. A is then diagonal, so the cost is linear in the series."""
    gain = prior * placement.total(sum_blocks(weights))
    variance = prior / (1 + gain)
    return Intercepts(
        variance=variance,
        root=None,
        coupled=weights[..., :0],
        site_variance=jnp.sum(shares**2 * variance, axis=2),
        cell_variance=variance[None],
        explained=jnp.sum(gain / (1 + gain)),
        log_determinant=jnp.log1p(gain).sum(),
    )


def coupled_intercepts(
    prior: Scalar,
    series: Int[Array, " S"],
    weights: PerCell,
    site_weights: Float[Array, "T n"],
    blocks: Blocks,
    placement: Placement,
) -> Intercepts:
    """Equation 17: factor A = I + τ² Σ_t (B′W_t B − B′W_t E N_t), where N_t = B̄_t − Q_t B̄_t / w_t.

    −N_t is how Z_t's mean moves with b. `series` says which slots hold one; the others are padding.
    """
    _, sites, slots = weights.shape
    identity = jnp.eye(len(series))

    def by_slot(rows: Float[Array, "S j"]) -> Float[Array, "n C j"]:
        return jnp.zeros((sites * slots, rows.shape[1])).at[series].set(rows).reshape(sites, slots, -1)

    def taken_by_z(values: Float[Array, "n C j"]) -> tuple[Float[Array, "T n j"], Float[Array, "T n j"]]:
        """Give N_t and Q_t B̄_t, each times these values of the intercepts."""
        mean = jnp.einsum("tic,icj->tij", weights / site_weights[..., None], values)
        coupled = blocks.solve(mean)
        return mean - coupled / site_weights[..., None], coupled

    indicators = by_slot(identity)
    taken, _ = taken_by_z(indicators)
    gain = sum_blocks(weights)[..., None] * indicators - jnp.einsum("tic,tij->icj", weights, taken)
    white = inverse_root_by_halves(identity + prior * placement.total(gain.reshape(sites * slots, -1)[series]))
    root = by_slot(jnp.sqrt(prior) * white)
    taken, coupled = taken_by_z(root)
    variance = squared_norm(root)
    return Intercepts(
        variance=variance,
        root=root,
        coupled=coupled,
        site_variance=squared_norm(coupled) / site_weights**2,
        cell_variance=variance - 2 * jnp.einsum("tis,ics->tic", taken, root) + squared_norm(taken)[..., None],
        explained=jnp.sum(1 - squared_norm(white)),
        log_determinant=-2 * jnp.sum(jnp.log(jnp.diagonal(white))),
    )
