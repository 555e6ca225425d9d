"""Factorisations that are safe under `vmap`. Their derivatives are matrix products, so they factor nothing again."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jbgp._base.batching import looped_on_cpu
from jbgp._base.precision import numerics
from jbgp._base.types import Array

Square: TypeAlias = Float[Array, "n n"]


@jax.custom_jvp
@looped_on_cpu
def roots(matrix: Square) -> tuple[Square, Square]:
    """Give the lower-triangular L with L L′ = matrix, and the upper-triangular U with U U′ = matrix⁻¹."""
    lower = lax.linalg.cholesky(jnp.asarray(matrix), symmetrize_input=False)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return lower, lax.linalg.triangular_solve(lower, identity, left_side=False, lower=True).T


@roots.defjvp
@numerics()
def _change_of_roots(matrix: tuple[Square], change: tuple[Square]) -> tuple[tuple[Square, Square], Any]:
    """The changes are dL = L N′ and dU = −U N, where N is the upper triangle of U′ dA U with its diagonal halved."""
    lower, upper = roots(*matrix)
    triangle = jnp.triu(jnp.ones_like(upper)) - jnp.eye(len(upper), dtype=upper.dtype) / 2
    half = triangle * (upper.T @ change[0] @ upper)
    return (lower, upper), (lower @ half.T, -upper @ half)


def inverse_root(matrix: Square) -> Square:
    """Give the upper-triangular U with U U′ = matrix⁻¹."""
    return roots(jnp.asarray(matrix))[1]


@jax.custom_jvp
@looped_on_cpu
def general_inverse(matrix: Square) -> Square:
    """Invert a matrix that need not be symmetric."""
    return jnp.linalg.inv(matrix)


@general_inverse.defjvp
@numerics()
def _change_of_inverse(matrix: tuple[Square], change: tuple[Square]) -> tuple[Square, Square]:
    """The change is −A⁻¹ dA A⁻¹."""
    inverse = general_inverse(*matrix)
    return inverse, -inverse @ change[0] @ inverse


@jax.custom_jvp
@looped_on_cpu
def spectrum(matrix: Square) -> tuple[Float[Array, " n"], Square]:
    """Give the eigenvalues and eigenvectors of a symmetric matrix."""
    return tuple(jnp.linalg.eigh(matrix))


@spectrum.defjvp
@numerics()
def _change_of_spectrum(matrix: tuple[Square], change: tuple[Square]) -> tuple[tuple[Array, Array], Any]:
    """This is first-order perturbation theory, except that the vectors of equal values do not turn into each other."""
    values, vectors = spectrum(*matrix)
    rotated = vectors.T @ change[0] @ vectors
    gaps = values - values[:, None]
    turn = jnp.where(gaps == 0, 0.0, 1 / jnp.where(gaps == 0, 1.0, gaps))
    return (values, vectors), (jnp.diagonal(rotated), vectors @ (turn * rotated))
