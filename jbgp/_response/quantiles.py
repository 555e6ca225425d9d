"""Quantiles of a response, or of its mean, when η is a mixture of normals."""

import functools
import math
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfc, ndtri
from jaxtyping import Float

from jbgp._base.meshes import varying_like
from jbgp._base.precision import numerics
from jbgp._base.types import Array, Flag, Scalar
from jbgp._response.interface import Response

QUANTILE_DRAWS = 4096
"""So many draws give the quantiles of a response in each cell."""

_LATTICE = 1 / 1.2207440846057596 ** np.arange(1, 4)  # These strides fill a cube evenly; the base solves x⁴ = x + 1.
_MOST_ITERATIONS = 200

Parts: TypeAlias = Float[Array, "*cells parts"]
ByCell: TypeAlias = Float[Array, "*cells"]


def quantiles_of_mean(
    response: Response, levels: Float[Array, " q"], weight: Parts, mean: Parts, variance: Parts
) -> Float[Array, "*cells q"]:
    """Give quantiles of μ, where the normals lie along the last axis. The levels go one at a time."""
    of_eta = lax.map(lambda level: mixture_quantile(level, weight, mean, variance), levels)
    return response.mean(jnp.moveaxis(of_eta, 0, -1))


def quantiles_of_value(
    response: Response, levels: Float[Array, " q"], weight: Parts, mean: Parts, variance: Parts
) -> Float[Array, "*cells q"]:
    """Give quantiles of the response itself, from draws that cover the normals, η and the noise evenly."""
    order = np.arange(QUANTILE_DRAWS) + 0.5
    lattice = order[:, None] * _LATTICE % 1
    by_cell = jnp.vectorize(jnp.searchsorted, signature="(p),(j)->(j)")
    part = jnp.minimum(by_cell(weight.cumsum(axis=-1), order / QUANTILE_DRAWS), weight.shape[-1] - 1)
    response, mean, variance = jax.tree.map(lambda x: jnp.take_along_axis(x, part, -1), (response, mean, variance))
    eta = mean + jnp.sqrt(variance) * ndtri(lattice[:, 0])
    ordered = jnp.sort(response.from_noise(eta, lattice[:, 1:], smooth=False), axis=-1, stable=False)
    return ordered[..., jnp.clip(jnp.floor(levels * QUANTILE_DRAWS).astype(int), 0, QUANTILE_DRAWS - 1)]


def mixture_quantile(level: Scalar, weight: Parts, mean: Parts, variance: Parts) -> ByCell:
    """Give the `level` quantile of each mixture along the last axis, with implicit derivatives.

    It is finite even at levels of 0 and 1.
    """
    precision = jnp.finfo(mean.dtype)
    deviation = jnp.sqrt(jnp.maximum(variance, precision.eps**2 * 1e4))
    inside = jnp.clip(level, precision.tiny**0.5, 1 - precision.eps)
    if mean.shape[-1] == 1:
        return (mean + ndtri(inside) * deviation)[..., 0]
    return _solve(inside, weight, mean, deviation)


def _excess(at: ByCell, level: Scalar, weight: Parts, mean: Parts, deviation: Parts) -> ByCell:
    """Give the distribution function less `level`. It is taken from the nearer tail, so that nothing cancels."""
    sign = jnp.where(level > 0.5, -1.0, 1.0)
    tail = weight * erfc(sign * (mean - at[..., None]) / (math.sqrt(2) * deviation)) / 2
    return sign * (tail @ jnp.ones(tail.shape[-1]) - jnp.where(level > 0.5, 1 - level, level))


def _excess_and_density(at: ByCell, *mixture: Any) -> tuple[ByCell, ByCell]:
    """Give `_excess` and its slope, which is kept positive so that it can divide."""
    excess, density = jax.jvp(lambda x: _excess(x, *mixture), (at,), (jnp.ones_like(at),))
    return excess, jnp.maximum(density, jnp.finfo(at.dtype).tiny ** 0.5)


class _Bracket(NamedTuple):
    """An estimate of the quantile, limits that are known to hold it, and the size of the last move."""

    iterations: Any
    estimate: Any
    low: Any
    high: Any
    moved: Any


@jax.custom_jvp
def _solve(level: Scalar, weight: Parts, mean: Parts, deviation: Parts) -> ByCell:
    """Find the quantile by Newton's method, and bisect wherever a step leaves the bracket or fails to shrink."""
    of_each_part = mean + lax.optimization_barrier(ndtri(level)) * deviation  # It is then compiled only once.
    tolerance = jnp.finfo(mean.dtype).eps ** 0.75

    def is_open(state: _Bracket) -> Flag:
        return (state.iterations < _MOST_ITERATIONS) & jnp.any(state.moved > tolerance)

    def refine(state: _Bracket) -> _Bracket:
        excess, density = _excess_and_density(state.estimate, level, weight, mean, deviation)
        low = jnp.where(excess < 0, state.estimate, state.low)
        high = jnp.where(excess < 0, state.high, state.estimate)
        newton = state.estimate - excess / density
        is_useful = (newton >= low) & (newton <= high) & (jnp.abs(newton - state.estimate) <= state.moved / 2)
        proposal = jnp.where(is_useful, newton, (low + high) / 2)
        estimate = jnp.where(state.moved <= tolerance, state.estimate, proposal)
        return _Bracket(state.iterations + 1, estimate, low, high, jnp.abs(estimate - state.estimate))

    start = jnp.sum(weight * of_each_part, axis=-1)
    first = _Bracket(0, start, of_each_part.min(axis=-1), of_each_part.max(axis=-1), jnp.full_like(start, jnp.inf))
    return lax.while_loop(is_open, refine, varying_like(first, start)).estimate


@_solve.defjvp
@numerics()
def _change_of_quantile(mixture: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[ByCell, ByCell]:
    """The excess stays 0 as the mixture changes, which gives the quantile's derivative."""
    quantile = _solve(*mixture)
    _, change_of_excess = jax.jvp(functools.partial(_excess, quantile), mixture, changes)
    _, density = _excess_and_density(quantile, *mixture)
    return quantile, -change_of_excess / density
