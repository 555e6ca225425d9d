"""Moments and quantiles of p = sigmoid(η), for η normal or a mixture of normals.

The logistic distribution is a mixture of centred normals whose scale is twice a Kolmogorov variable. A
Gauss rule for that scale turns E[p] into a short sum of normal distribution functions, for any variance.
"""

import functools
import math
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfc, ndtri
from jaxtyping import Float

from jbgp._base.meshes import varying_like
from jbgp._base.precision import numerics
from jbgp._base.types import Array, Elementwise, Scalar

_TERMS = 12
_SMALL_VARIANCE = 1e-4

Parts: TypeAlias = Float[Array, "*cells parts"]


@functools.cache
def _scale_mixture() -> tuple[np.ndarray, np.ndarray]:
    """Variances and weights of the normals: Lanczos on the density of the log scale, finely gridded."""
    log_scale = np.linspace(-1.0, 2.6, 721)
    x = np.exp(log_scale) / 2
    k = np.arange(1, 60)[:, None]
    mass = np.maximum(np.sum((-1.0) ** (k - 1) * k**2 * x**2 * np.exp(-2 * k**2 * x**2), axis=0), 0.0)
    vectors = np.sqrt(mass / mass.sum())[None]
    for _ in range(_TERMS - 1):
        fresh = log_scale * vectors[-1]
        for _ in range(2):
            fresh = fresh - (vectors @ fresh) @ vectors
        vectors = np.vstack([vectors, fresh / np.linalg.norm(fresh)])
    nodes, rotation = np.linalg.eigh((vectors * log_scale) @ vectors.T)
    return np.exp(2 * nodes), rotation[0] ** 2


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _derivative(order: int, mean: Elementwise, variance: Elementwise) -> Elementwise:
    """This derivative of E[p] in the mean, to a small absolute error. The first is E[p(1 − p)]."""

    def add(total: jax.Array, term: Float[Array, "2"]) -> tuple[jax.Array, None]:
        precision = lax.rsqrt(variance + term[0])
        z = mean * precision
        if order == 0:
            return total + term[1] / 2 * erfc(-z / math.sqrt(2)), None
        previous = jnp.zeros(())
        hermite = jnp.ones(())
        for degree in range(order - 1):
            previous, hermite = hermite, -z * hermite - degree * previous
        return total + term[1] * precision**order * hermite * jnp.exp(-(z**2) / 2) / math.sqrt(2 * math.pi), None

    # A loop, since unrolled it takes seconds to compile.
    return lax.scan(add, jnp.zeros_like(mean + variance), np.stack(_scale_mixture(), axis=1))[0]


@_derivative.defjvp
@numerics()
def _heat_equation(
    order: int, point: tuple[Elementwise, Elementwise], tangents: tuple[Elementwise, Elementwise]
) -> tuple[Elementwise, Elementwise]:
    """A derivative in the variance is half the second derivative in the mean."""
    change = _derivative(order + 1, *point) * tangents[0] + _derivative(order + 2, *point) * tangents[1] / 2
    return _derivative(order, *point), change


def _lower_tail(mean: Elementwise, variance: Elementwise) -> tuple[Elementwise, Elementwise]:
    """E[p] and E[p(1 − p)] with a small relative error, through κ(m, v) = exp(m + v/2) κ(−m − v, v)."""
    tilted = mean < -variance / 2
    first, slope = (_derivative(order, jnp.where(tilted, -mean - variance, mean), variance) for order in (0, 1))
    factor = jnp.exp(jnp.where(tilted, mean + variance / 2, 0.0))
    return factor * first, jnp.where(tilted, factor * (first - slope), slope)


def expectation(mean: Elementwise, variance: Elementwise) -> Elementwise:
    """E[p]: the paper's κ. Tiny values keep their relative accuracy, so logarithms are safe."""
    return moments(mean, variance)[0]


def moments(mean: Elementwise, variance: Elementwise) -> tuple[Elementwise, Elementwise]:
    """E[p] and Var[p]: the paper's κ and τ."""
    upper = mean > 0
    mean = jnp.where(upper, -mean, mean)
    first, slope = _lower_tail(mean, variance)
    # The general form cancels as the variance vanishes, so a series takes over.
    p = jax.nn.sigmoid(mean)
    w = p * (1 - p)
    series = w**2 * variance * (1 + variance * (1.5 - 8 * w))
    spread = jnp.where(variance < _SMALL_VARIANCE, series, jnp.maximum(first * (1 - first) - slope, 0.0))
    return jnp.where(upper, 1 - first, first), spread


def mixture_quantile(level: Scalar, weight: Parts, mean: Parts, variance: Parts) -> Float[Array, "*cells"]:
    """The `level` quantile of p where η is a normal mixture along the last axis."""
    precision = jnp.finfo(mean.dtype)
    deviation = jnp.sqrt(jnp.maximum(variance, precision.eps**2 * 1e4))
    inside = jnp.clip(level, precision.tiny**0.5, 1 - precision.eps)
    if mean.shape[-1] == 1:
        logit = (mean + ndtri(inside) * deviation)[..., 0]
    else:
        logit = _solve_mixture(inside, weight, mean, deviation)
    return jnp.where(level <= 0, 0.0, jnp.where(level >= 1, 1.0, jax.nn.sigmoid(logit)))


def _excess(
    logit: Float[Array, "*cells"], level: Scalar, weight: Parts, mean: Parts, deviation: Parts
) -> Float[Array, "*cells"]:
    """The distribution function at `logit` minus `level`, taken from the nearer tail."""
    sign = jnp.where(level > 0.5, -1.0, 1.0)
    tail = weight * erfc(sign * (mean - logit[..., None]) / (math.sqrt(2) * deviation)) / 2
    return sign * (tail @ jnp.ones(tail.shape[-1]) - jnp.where(level > 0.5, 1 - level, level))


def _excess_and_density(
    logit: Float[Array, "*cells"], *mixture: Any
) -> tuple[Float[Array, "*cells"], Float[Array, "*cells"]]:
    excess, density = jax.jvp(lambda at: _excess(at, *mixture), (logit,), (jnp.ones_like(logit),))
    return excess, jnp.maximum(density, jnp.finfo(logit.dtype).tiny ** 0.5)


@jax.custom_jvp
def _solve_mixture(level: Scalar, weight: Parts, mean: Parts, deviation: Parts) -> Float[Array, "*cells"]:
    """Newton's method inside a shrinking bracket."""
    own = mean + ndtri(level) * deviation
    tolerance = jnp.finfo(mean.dtype).eps ** 0.75

    def refine(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, logit, low, high, moved = state
        excess, density = _excess_and_density(logit, level, weight, mean, deviation)
        low = jnp.where(excess < 0, logit, low)
        high = jnp.where(excess < 0, high, logit)
        newton = logit - excess / density
        useful = (newton >= low) & (newton <= high) & (jnp.abs(newton - logit) <= moved / 2)
        proposal = jnp.where(moved <= tolerance, logit, jnp.where(useful, newton, (low + high) / 2))
        return count + 1, proposal, low, high, jnp.abs(proposal - logit)

    start = jnp.sum(weight * own, axis=-1)
    state = (0, start, own.min(axis=-1), own.max(axis=-1), jnp.full_like(start, jnp.inf))
    return lax.while_loop(lambda s: (s[0] < 200) & jnp.any(s[-1] > tolerance), refine, varying_like(state, start))[1]


@_solve_mixture.defjvp
@numerics()
def _implicit_derivative(
    mixture: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Float[Array, "*cells"], Float[Array, "*cells"]]:
    logit = _solve_mixture(*mixture)
    _, moved = jax.jvp(functools.partial(_excess, logit), mixture, tangents)
    return logit, -moved / _excess_and_density(logit, *mixture)[1]
