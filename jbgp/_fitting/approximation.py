"""The Gaussian approximation at the mode, in the form that prediction uses."""

import jax.numpy as jnp

from jbgp._base.pytree import Array, pytree
from jbgp._fitting.iwls import Step
from jbgp._kernels.process import Turned
from jbgp._solvers.placement import sum_blocks
from jbgp._solvers.prior import Field


@pytree
class TurnedBlocks:
    """The blocks in the form that float32 can use: the reduction, and the others' products at the box's centre."""

    reduction: Turned
    weights: Array  # (T,)
    coupling: Array  # (T, k)


@pytree
class Approximation:
    """Given the shared unknowns u = (v, β), Z_t at features c is normal.

    Its mean is c′(weights_t − coupling_t (u − shared)), and its variance is the prior's less
    c′ reduction_t c. And u is normal with mean `shared` and covariance root @ root.T.
    """

    field: Field
    weights: Array  # (T, r)
    reduction: Array  # (T, r, r)
    coupling: Array  # (T, r, k)
    shared: Array  # (k,)
    root: Array  # (k, k)
    turned: TurnedBlocks | None = None  # for the dense solver

    @property
    def persistent_rank(self) -> int:
        return 0 if self.field.persistent is None else len(self.field.persistent.anchors)

    @property
    def beta(self) -> Array:
        return self.shared[self.persistent_rank :]


def approximate(field: Field, step: Step) -> Approximation:
    system, mode = step.system, step.mode
    project = system.prior.covariance.project
    persistent = system.placement.total(system.prior.persistent.T @ sum_blocks(mode.alpha))
    return Approximation(
        field,
        project(mode.alpha[..., None])[..., 0],
        system.blocks.reduction(),
        project(system.coupling),
        jnp.concatenate([persistent, mode.beta]),
        system.root,
    )
