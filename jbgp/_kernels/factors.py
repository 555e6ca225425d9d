"""Factorisations that are safe under `vmap`. Their derivatives are matrix products, so they factor nothing again."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jbgp._base.batching import looped_on_cpu
from jbgp._base.precision import numerics
from jbgp._base.types import Array

Square: TypeAlias = Float[Array, "n n"]

LARGEST_BORDERED = 63


@jax.custom_jvp
@looped_on_cpu
def roots(matrix: Square) -> tuple[Square, Square]:
    """The lower-triangular L with L L′ = matrix, and the upper-triangular U with U U′ = matrix⁻¹.

    The Cholesky factor of [[matrix, I], [I, large]] has L above U. A small triangular solve would wake OpenBLAS's
    threads, which then compete with XLA's for the cores and cost ten times the arithmetic. That factorisation does not.
    """
    size = len(matrix)
    if size > LARGEST_BORDERED:
        lower = lax.linalg.cholesky(jnp.asarray(matrix), symmetrize_input=False)
        identity = jnp.eye(size, dtype=matrix.dtype)
        return lower, lax.linalg.triangular_solve(lower, identity, left_side=False, lower=True).T
    large = float(jnp.finfo(matrix.dtype).max) ** 0.75
    bordered = jnp.pad(matrix, (0, size)) + np.kron([[0, 1], [1, large]], np.eye(size)).astype(matrix.dtype)
    factor = lax.linalg.cholesky(bordered.T, symmetrize_input=False)
    return factor[:size, :size], factor[size:, :size]


@roots.defjvp
@numerics()
def _change_of_roots(matrix: tuple[Square], change: tuple[Square]) -> tuple[tuple[Square, Square], Any]:
    """dL = L N′ and dU = −U N, where N is the upper triangle of U′ dA U with its diagonal halved."""
    lower, upper = roots(*matrix)
    half = (jnp.triu(jnp.ones_like(upper)) - jnp.eye(len(upper), dtype=upper.dtype) / 2) * (upper.T @ change[0] @ upper)
    return (lower, upper), (lower @ half.T, -upper @ half)


def inverse_root(matrix: Square) -> Square:
    """The upper-triangular U with U U′ = matrix⁻¹."""
    return roots(jnp.asarray(matrix))[1]


@jax.custom_jvp
@looped_on_cpu
def general_inverse(matrix: Square) -> Square:
    return jnp.linalg.inv(matrix)


@general_inverse.defjvp
@numerics()
def _change_of_inverse(matrix: tuple[Square], change: tuple[Square]) -> tuple[Square, Square]:
    inverse = general_inverse(*matrix)
    return inverse, -inverse @ change[0] @ inverse


@jax.custom_jvp
@looped_on_cpu
def spectrum(matrix: Square) -> tuple[Float[Array, " n"], Square]:
    """The eigenvalues and eigenvectors of a symmetric matrix. The vectors of equal values do not turn."""
    return tuple(jnp.linalg.eigh(matrix))


@spectrum.defjvp
@numerics()
def _change_of_spectrum(matrix: tuple[Square], change: tuple[Square]) -> tuple[tuple[Array, Array], Any]:
    values, vectors = spectrum(*matrix)
    rotated = vectors.T @ change[0] @ vectors
    gaps = values - values[:, None]
    turn = jnp.where(gaps == 0, 0.0, 1 / jnp.where(gaps == 0, 1.0, gaps))
    return (values, vectors), (jnp.diagonal(rotated), vectors @ (turn * rotated))
