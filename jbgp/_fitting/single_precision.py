"""Second forms of a fit's matrices, which survive rounding to float32.

A large variance with long ranges makes the covariances k(x, anchors) large and nearly equal, and a predictive
variance is what remains after they cancel. In the fit's own coordinates, rounding a matrix to float32 spoils that.
Two changes prevent it. Along the eigenvectors of the covariance, each large factor meets a small one. And most of the
cancelling is done beforehand, at the centre of the box, so that float32 sees only the change from there.

A user's `jit` rounds a model's arrays before jbgp sees them. So these forms are made in float64 with the model,
and are leaves of it. Their shapes never depend on its values. They are not saved: `load` makes them again.
"""

import dataclasses

import jax
import numpy as np

from jbgp._base.precision import has_tracer, namespace, run
from jbgp._base.pytree import Array
from jbgp._fitting.approximation import Approximation, TurnedBlocks
from jbgp._kernels.process import Basis, Turned, anchor_covariance
from jbgp._solvers.prior import Field

_EPS = float(np.finfo(np.float32).eps)
_LEAST_EIGENVALUE = 10 * _EPS  # as a share of the covariances' size; below it, a feature is mostly rounding error
_HARMLESS_ERROR = 1e-4  # in the variance of a logit


def _covariances(basis: Basis, inputs: np.ndarray) -> np.ndarray:
    with jax.ensure_compile_time_eval():  # A model may be loaded inside a user's jit.
        return run(anchor_covariance, basis, inputs)


def _unturned(matrix: Array) -> Turned:
    xp = namespace(matrix)
    return Turned(
        xp.eye(matrix.shape[-1]), matrix, np.array(False), xp.zeros(matrix.shape[:-1]), xp.zeros(matrix.shape[:-2])
    )


def _centre(basis: Basis) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Whether to centre, the covariances that are then taken off, and the variance there.

    It pays where the centre is well correlated with the anchors. An orthogonal GP has no such common part.
    """
    covariances, variance = _covariances(basis, np.zeros_like(basis.anchors[:1]))[0], basis.process.variance
    centred = np.array(basis.process.orthogonal_to is None and covariances.mean() > variance / 2)
    return centred, covariances * centred, variance * centred


def _turned_basis(basis: Basis | None) -> Basis | None:
    """The projection's singular values are the inverse roots of the covariance's eigenvalues."""
    if basis is None or basis.projection is None:
        return basis
    if has_tracer(basis):
        return dataclasses.replace(basis, turned=_unturned(basis.projection))
    basis = dataclasses.replace(basis, turned=None)
    centred, covariances, variance = _centre(basis)
    left, values, right = np.linalg.svd(np.ascontiguousarray(basis.projection))
    size = basis.process.variance - covariances.mean()
    matrix = left * values * (values**2 * _LEAST_EIGENVALUE * size < 1)
    features = covariances @ matrix
    turned = Turned(right.T, matrix, centred, features, np.asarray(variance - features @ features))
    return dataclasses.replace(basis, turned=turned)


def turned_field(field: Field) -> Field:
    return dataclasses.replace(
        field, transient=_turned_basis(field.transient) or field.transient, persistent=_turned_basis(field.persistent)
    )


def _turned_blocks(fit: Approximation) -> TurnedBlocks:
    """Where rounding is harmless, as it usually is, this holds the same reduction and costs nothing."""
    basis, reduction, xp = fit.field.transient, fit.reduction, namespace(fit)
    size = xp.linalg.norm(reduction.diagonal(axis1=1, axis2=2), axis=1).max()
    if has_tracer(fit) or _EPS * basis.process.variance**2 * size <= _HARMLESS_ERROR:
        return TurnedBlocks(_unturned(reduction), xp.zeros(len(reduction)), xp.zeros(fit.coupling.shape[::2]))
    centred, covariances, variance = _centre(basis)
    axes, smoothed = np.linalg.eigh(_covariances(basis, basis.anchors))[1], reduction @ covariances
    turned = Turned(axes, axes.T @ reduction @ axes, centred, smoothed @ axes, variance - smoothed @ covariances)
    return TurnedBlocks(turned, fit.weights @ covariances, covariances @ fit.coupling)


def with_turned_forms(approximation: Approximation) -> Approximation:
    """Under a transformation there is no float64 to start from, so the forms repeat the matrices."""
    dense = approximation.field.transient.projection is None
    turned = _turned_blocks(approximation) if dense else None
    return dataclasses.replace(approximation, field=turned_field(approximation.field), turned=turned)
