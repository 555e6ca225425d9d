"""Second forms of a fit's matrices, which survive rounding to float32.

A large variance with long ranges makes the covariances k(x, anchors) large and nearly equal, and a predictive
variance is what remains after they cancel. In the fit's own coordinates, rounding a matrix to float32 spoils that.
Two changes prevent it. Along the eigenvectors of the covariance, each large factor meets a small one. And most of the
cancelling is done beforehand, at the centre of the box, so that float32 sees only the change from there.

A user's `jit` rounds a model's arrays before jbgp sees them. So these forms are made in float64 with the model,
and are leaves of it. Their shapes never depend on its values. They are not saved: `load` makes them again,
with one BLAS thread as in a fit, since the count can change their last digits.
"""

import dataclasses

import numpy as np
from jaxtyping import Float

from jbgp._base.precision import has_tracer, namespace
from jbgp._base.pytree import pytree
from jbgp._base.threads import one_blas_thread
from jbgp._base.types import Array, Flag, Scalar, Sites
from jbgp._kernels.process import Basis, Rotated, covariance_on_host

_EPS = float(np.finfo(np.float32).eps)
_LEAST_EIGENVALUE = 10 * _EPS  # as a share of the covariances' size; below it, a feature is mostly rounding error
_HARMLESS_ERROR = 1e-4  # in the variance of a linear predictor


@pytree
class RotatedBlocks:
    """The dense solver's blocks in that form: the reduction itself, and the others' products at the box's centre."""

    reduction: Rotated
    weights: Float[Array, " T"]
    coupling: Float[Array, "T k"]


def _covariances(basis: Basis, inputs: Sites) -> Float[Array, "n r"]:
    """Give the covariances of these inputs with the anchors."""
    return covariance_on_host(basis.process, inputs, basis.anchors)


def _unrotated(matrix: Float[Array, "*blocks r r"]) -> Rotated:
    """Give a form that only repeats the matrix.

    Under a transformation there is no float64 to make a better one from.
    """
    xp = namespace(matrix)
    shape = matrix.shape
    return Rotated(
        xp.eye(shape[-1]), matrix, np.array(False), at_centre=xp.zeros(shape[:-1]), left=xp.zeros(shape[:-2])
    )


def _centre(basis: Basis) -> tuple[Flag, Float[Array, " r"], Scalar]:
    """Decide whether to centre, and give the covariances and the variance that are then taken off.

    It pays where the centre is well correlated with the anchors. An orthogonal GP has no such common part.
    """
    if basis.process.orthogonal_to is not None:
        return np.array(False), np.zeros(len(basis.anchors)), 0.0
    covariances = _covariances(basis, np.zeros_like(basis.anchors[:1]))[0]
    variance = basis.process.variance
    centred = np.array(covariances.mean() > variance / 2)
    return centred, covariances * centred, variance * centred


@one_blas_thread()
def with_rotated_projection(basis: Basis) -> Basis:
    """Add the second form of a basis's projection, without the features that would be mostly rounding error.

    The projection's singular values are the inverse roots of the covariance's eigenvalues, so they say which those are.
    """
    projection = basis.projection
    if projection is None:
        return basis
    if has_tracer(basis):
        return dataclasses.replace(basis, rotated=_unrotated(projection))
    basis = dataclasses.replace(basis, rotated=None)
    centred, covariances, variance = _centre(basis)
    left, values, right = np.linalg.svd(np.ascontiguousarray(projection))
    size = basis.process.variance - covariances.mean()
    matrix = left * values * (values**2 * _LEAST_EIGENVALUE * size < 1)
    features = covariances @ matrix
    rotated = Rotated(right.T, matrix, centred, at_centre=features, left=np.asarray(variance - features @ features))
    return dataclasses.replace(basis, rotated=rotated)


@one_blas_thread()
def rotate_blocks(
    basis: Basis, weights: Float[Array, "T r"], reduction: Float[Array, "T r r"], coupling: Float[Array, "T r k"]
) -> RotatedBlocks:
    """Make the second form of the dense solver's blocks. Usually rounding is harmless, and then it costs nothing."""
    xp = namespace(basis, weights, reduction, coupling)
    size = xp.linalg.norm(reduction.diagonal(axis1=1, axis2=2), axis=1).max()
    if xp is not np or _EPS * basis.process.variance**2 * size <= _HARMLESS_ERROR:
        return RotatedBlocks(_unrotated(reduction), xp.zeros(len(reduction)), xp.zeros(coupling.shape[::2]))
    centred, covariances, variance = _centre(basis)
    axes = np.linalg.eigh(_covariances(basis, basis.anchors))[1]
    smoothed = reduction @ covariances
    left = variance - smoothed @ covariances
    rotated = Rotated(axes, axes.T @ reduction @ axes, centred, at_centre=smoothed @ axes, left=left)
    return RotatedBlocks(rotated, weights @ covariances, covariances @ coupling)
