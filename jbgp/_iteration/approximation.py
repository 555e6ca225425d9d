"""The Gaussian approximation at the mode, in the form that prediction uses."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbgp._base.padding import padded_by_copies, padded_by_zeros
from jbgp._base.pytree import pytree
from jbgp._base.types import Array, Inputs
from jbgp._effects.field import Field
from jbgp._effects.transient import is_idle
from jbgp._iteration.iwls import Mode
from jbgp._kernels.process import Basis
from jbgp._kernels.single_precision import RotatedBlocks, rotate_blocks
from jbgp._solvers.system import System


def _quadratic_forms(matrices: Float[Array, "T r r"], rows: Float[Array, "rows r"]) -> Float[Array, "rows T"]:
    """Give c′ M_t c for each row c and each matrix, in one large product."""
    smoothed = rows @ matrices.reshape(-1, rows.shape[1]).T
    return jnp.einsum("ntr,nr->nt", smoothed.reshape(len(rows), len(matrices), rows.shape[1]), rows)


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
        """Their covariance."""
        root = self.root[self.field.rank :]
        return root @ root.T

    def transient_at(
        self, inputs: Inputs, steps: int
    ) -> tuple[Float[Array, "rows steps"], Float[Array, "rows steps k"], Float[Array, "rows steps"]]:
        """Give Z_t's mean, its coupling to u, and its variance given u, at the first `steps`."""
        basis = self.field.transient
        weights = self.weights[:steps]
        coupling = self.coupling[:steps]
        if self.field.each_step != "gp":
            mean = jnp.zeros((len(inputs), len(weights)))
            unchanged = mean + basis.process.diagonal(inputs)[:, None]
            return mean, jnp.zeros((*mean.shape, len(self.shared))), unchanged
        if self.rotated is None or inputs.dtype != jnp.float32:
            features = basis.features(inputs)
            variance = basis.process.diagonal(inputs)[:, None] - _quadratic_forms(self.reduction[:steps], features)
            return features @ weights.T, jnp.einsum("nr,trk->ntk", features, coupling), variance

        # In float32, the same three are found as changes from their values at the centre of the box.
        rotated = self.rotated.reduction
        change, prior = rotated.split(basis, inputs)
        along = change @ rotated.axes
        explained = 2 * along @ rotated.at_centre[:steps].T + _quadratic_forms(rotated.matrix[:steps], along)
        return (
            self.rotated.weights[:steps] + change @ weights.T,
            self.rotated.coupling[:steps] + jnp.einsum("nr,trk->ntk", change, coupling),
            prior[:, None] + rotated.left[:steps] - explained,
        )

    def in_usual_shapes(self) -> "Approximation":
        """Give a concrete approximation shapes that models with nearly as many runs share, and so their programs.

        The rotated form, which only float32 reads, is left behind.
        """
        return self._with_usual_transient()._with_padded_effects()

    def _with_padded_effects(self) -> "Approximation":
        """Add the field's `padding`, as features of zero mean and variance that change no prediction.

        The root's new columns come last, so that a draw from the same first normals stays the same.
        """
        field = self.field
        return dataclasses.replace(
            self,
            field=field.padded(),
            coupling=field.pad_shared(self.coupling, axis=2),
            shared=field.pad_shared(self.shared),
            root=np.pad(field.pad_shared(self.root), [(0, 0), (0, field.padding)]),
        )

    def _with_usual_transient(self) -> "Approximation":
        """Drop an idle Z_t, with its work. Pad the dense solver's sites with copies of which the data say nothing."""
        field = self.field
        transient = field.transient
        if field.each_step == "gp" and is_idle(transient.process):
            blank = Basis(transient.process, transient.anchors[:1], None)
            field = dataclasses.replace(field, transient=blank, each_step="nugget" if field.nugget else "nothing")
            zeros = np.zeros((len(self.weights), 1, len(self.shared)))
            return Approximation(field, zeros[..., 0], zeros[..., :1], zeros, self.shared, self.root)
        if field.each_step != "gp" or field.is_low_rank:
            return dataclasses.replace(self, rotated=None)
        padded = dataclasses.replace(transient, anchors=padded_by_copies(transient.anchors))
        added = len(padded.anchors) - len(transient.anchors)
        return Approximation(
            field=dataclasses.replace(field, transient=padded),
            weights=padded_by_zeros(self.weights),
            reduction=np.pad(self.reduction, [(0, 0), (0, added), (0, added)]),
            coupling=padded_by_zeros(self.coupling),
            shared=self.shared,
            root=self.root,
        )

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
