"""The Gaussian approximation at the mode, in the form that prediction uses."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Float

from jbgp._base.pytree import pytree
from jbgp._base.types import Array
from jbgp._effects.field import Field
from jbgp._iteration.iwls import Mode
from jbgp._kernels.single_precision import RotatedBlocks, rotate_blocks
from jbgp._solvers.system import System


@pytree
class Approximation:
    """Equation 15: given the shared unknowns u = (v, β), Z_t at features c is normal.

    Its mean is c′(weights_t − coupling_t (u − shared)), and its variance is the prior's less
    c′ reduction_t c. And u is normal with mean `shared` and covariance root @ root.T. The training series' intercepts
    are integrated out of each step alone; the slight correlation between steps that they leave is ignored.
    """

    field: Field
    weights: Float[Array, "T r"]
    reduction: Float[Array, "T r r"]
    coupling: Float[Array, "T r k"]
    shared: Float[Array, " k"]
    root: Float[Array, "k k"]
    rotated: RotatedBlocks | None = None  # for the dense solver

    @property
    def beta(self) -> Float[Array, " m"]:
        """The coefficients, on scaled inputs."""
        return self.shared[self.field.rank :]

    @property
    def beta_covariance(self) -> Float[Array, "m m"]:
        """Their covariance. The root is upper triangular, so its last corner is enough."""
        root = self.root[self.field.rank :, self.field.rank :]
        return root @ root.T

    def with_float32_forms(self) -> "Approximation":
        """Add what it needs to survive rounding to float32."""
        basis = self.field.transient
        rotated = None
        if basis.projection is None:
            rotated = rotate_blocks(basis, weights=self.weights, reduction=self.reduction, coupling=self.coupling)
        return dataclasses.replace(self, field=self.field.with_float32_forms(), rotated=rotated)


def approximate(field: Field, system: System, centre: Mode) -> Approximation:
    """Give the normal that has this `centre` and the system's precision, on the features of the field."""
    alpha = centre.alpha[..., None]
    project = system.prior.covariance.project
    reduction = system.blocks.reduction()
    if system.intercepts is not None:
        loading = project(system.intercepts.coupled)
        reduction -= loading @ loading.mT
    return Approximation(
        field=field,
        weights=project(alpha.sum(axis=2))[..., 0],
        reduction=reduction,
        coupling=project(system.coupling),
        shared=jnp.concatenate([system.prior.coordinates(alpha, system.placement)[:, 0], centre.beta]),
        root=system.root,
    )
