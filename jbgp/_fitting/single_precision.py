"""Second forms of a fit's matrices, which survive rounding to float32.

A large variance with long ranges makes the covariances k(x, anchors) large and nearly equal, and a predictive
variance is what remains after they cancel. In the fit's own coordinates, rounding a matrix to float32 spoils that.
Along the eigenvectors of the covariance it does not, since there each large factor meets a small one.

A user's `jit` rounds a model's arrays before jbgp sees them. So these forms are made in float64 with the model,
and are leaves of it. Their shapes never depend on its values. They are not saved: `load` makes them again.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np

from jbgp._base.precision import has_tracer, namespace, run
from jbgp._fitting.approximation import Approximation
from jbgp._kernels.process import Basis, Turned, anchor_covariance
from jbgp._solvers.prior import Field

_EPS = float(np.finfo(np.float32).eps)
_LEAST_EIGENVALUE = 10 * _EPS  # as a share of the variance; below it, a feature would be mostly rounding error
_HARMLESS_ERROR = 1e-4  # in the variance of a logit


def _turned_basis(basis: Basis | None) -> Basis | None:
    """The projection's singular values are the inverse roots of the covariance's eigenvalues."""
    if basis is None or basis.projection is None:
        return basis
    if has_tracer(basis):
        return dataclasses.replace(basis, turned=Turned(jnp.eye(len(basis.projection)), basis.projection))
    left, values, right = np.linalg.svd(np.ascontiguousarray(basis.projection))
    kept = values**2 * _LEAST_EIGENVALUE * basis.process.variance < 1
    return dataclasses.replace(basis, turned=Turned(right.T, left * (values * kept)))


def turned_field(field: Field) -> Field:
    return dataclasses.replace(
        field, transient=_turned_basis(field.transient) or field.transient, persistent=_turned_basis(field.persistent)
    )


def _turned_reduction(approximation: Approximation) -> Turned:
    """Where rounding is harmless, as it usually is, this is the same array and costs nothing."""
    basis, reduction = approximation.field.transient, approximation.reduction
    if not has_tracer(approximation):
        size = np.linalg.norm(np.diagonal(reduction, axis1=1, axis2=2), axis=1).max()
        if _EPS * basis.process.variance**2 * size > _HARMLESS_ERROR:
            axes = np.linalg.eigh(run(anchor_covariance, basis))[1]
            return Turned(axes, axes.T @ reduction @ axes)
    return Turned(namespace(approximation).eye(reduction.shape[-1]), reduction)


def with_turned_forms(approximation: Approximation) -> Approximation:
    """Under a transformation there is no float64 to start from, so the forms repeat the matrices."""
    dense = approximation.field.transient.projection is None
    turned = _turned_reduction(approximation) if dense else None
    return dataclasses.replace(approximation, field=turned_field(approximation.field), turned=turned)
