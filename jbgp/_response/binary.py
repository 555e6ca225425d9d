"""A response of 0 or 1, with the logit link. Its mean is the probability p.

The moments of p for a normal η have no closed form. But the logistic distribution is a mixture of centred normals,
whose scale is twice a Kolmogorov variable. So a Gauss rule for that scale turns E[p] into a short sum of normal
distribution functions, which is accurate at any variance.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jax.scipy.special import erfc
from jaxtyping import Float

from jbgp._base.arithmetic import smooth_root, smooth_step
from jbgp._base.devices import new_views
from jbgp._base.precision import has_tracer, namespace, numerics
from jbgp._base.types import Array, Elementwise
from jbgp._response.domains.bits import Bits
from jbgp._response.interface import Evidence, Moments, Response, Uniforms

_NORMALS = 12  # The mixture has so many.
_TERMS_AT_ONCE = 2**20  # Taking all the normals at once is quicker, but more terms than this would take much memory.
_SMALL_VARIANCE = 1e-4  # Below it, Var[p] comes from a series.
_RAMP = 0.2  # A smooth response passes from 0 to 1 over this share of its variance.
_FACTORS = 25  # So many probabilities of at least 1/2 can be multiplied without underflow.


@functools.cache
def _scale_mixture() -> Float[np.ndarray, "normals 2"]:
    """Give the variance and weight of each normal, by Lanczos's method on a fine grid of the log scale's density."""
    log_scale = np.linspace(-1.0, 2.6, 721)
    x = np.exp(log_scale) / 2
    k = np.arange(1, 60)[:, None]
    mass = np.maximum(np.sum((-1.0) ** (k - 1) * k**2 * x**2 * np.exp(-2 * k**2 * x**2), axis=0), 0.0)
    vectors = np.sqrt(mass / mass.sum())[None]
    for _ in range(_NORMALS - 1):
        fresh = log_scale * vectors[-1]
        for _ in range(2):  # The second pass removes what rounding leaves of the earlier vectors.
            fresh = fresh - (vectors @ fresh) @ vectors
        vectors = np.vstack([vectors, fresh / np.linalg.norm(fresh)])
    nodes, rotation = np.linalg.eigh((vectors * log_scale) @ vectors.T)
    return np.stack([np.exp(2 * nodes), rotation[0] ** 2], axis=1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _expected_derivative(order: int, mean: Elementwise, variance: Elementwise) -> Elementwise:
    """Give this derivative of E[p] in the mean, to a small absolute error.

    The first is E[p(1 − p)]. An order of −1 gives the integral, which is E[log(1 + exp η)].
    """

    def of_normal(own_variance: Array) -> jax.Array:
        """Give the result as if the logistic distribution were one normal, of this variance."""
        scale = jnp.sqrt(variance + own_variance)
        z = mean / scale
        distribution = erfc(-z / math.sqrt(2)) / 2
        density = jnp.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
        if order == -1:
            return mean * distribution + density * scale
        if order == 0:
            return distribution
        previous: Array = jnp.zeros(())
        hermite: Array = jnp.ones(())
        for degree in range(order - 1):
            following = -z * hermite - degree * previous
            previous = hermite
            hermite = following
        return hermite * density / scale**order

    def add_normal(total: jax.Array, normal: Float[Array, "2"]) -> tuple[jax.Array, None]:
        own_variance, weight = normal
        return total + weight * of_normal(own_variance), None

    normals = new_views(_scale_mixture())
    zeros = jnp.zeros_like(mean + variance)
    if zeros.size * _NORMALS > _TERMS_AT_ONCE:
        return lax.scan(add_normal, zeros, normals)[0]
    own_variances, weights = jnp.asarray(normals, zeros.dtype).T
    return jnp.tensordot(weights, jax.vmap(of_normal)(own_variances), 1)


@_expected_derivative.defjvp
@numerics()
def _heat_equation(
    order: int, point: tuple[Elementwise, Elementwise], changes: tuple[Elementwise, Elementwise]
) -> tuple[Elementwise, Elementwise]:
    """For any expectation over a normal, the derivative in the variance is half the second one in the mean."""
    in_mean = _expected_derivative(order + 1, *point)
    in_variance = _expected_derivative(order + 2, *point) / 2
    return _expected_derivative(order, *point), in_mean * changes[0] + in_variance * changes[1]


def _rarer_outcome(mean: Elementwise, variance: Elementwise) -> tuple[Elementwise, Elementwise]:
    """Give the chance of the rarer outcome, and E[p(1 − p)], each to a small relative error.

    Far in the tail, the identity κ(m, v) = exp(m + v/2) κ(−m − v, v) for κ = E[p] moves the mean back to the centre.
    """
    mean = jnp.where(mean > 0, -mean, mean)
    is_far = mean < -variance / 2
    moved = jnp.where(is_far, -mean - variance, mean)
    chance = _expected_derivative(0, moved, variance)
    slope = _expected_derivative(1, moved, variance)
    factor = jnp.exp(jnp.where(is_far, mean + variance / 2, 0.0))
    return factor * chance, jnp.where(is_far, factor * (chance - slope), slope)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _total_log_density(
    pooled: bool, totals: Float[Array, "rows n"], trials: Float[Array, "rows n"], eta: Float[Array, "rows n"]
) -> Float[Array, " rows"]:
    """Sum the log density along each row, to a small absolute error. It has a derivative in η alone.

    A CPU takes several tanh at once, but logarithms one by one. So unless cells are pooled, their probabilities are
    multiplied before a logarithm is taken. Without that, sampling the paper's study took about 60% longer.
    """
    ones = jnp.ones(eta.shape[1])
    if pooled:
        return Binary().log_density(totals, trials, eta) @ ones
    likelier = jnp.where(trials > 0, (1 + jnp.abs(jnp.tanh(eta / 2))) / 2, 1.0)
    likelier = jnp.pad(likelier, [(0, 0), (0, -len(ones) % _FACTORS)], constant_values=1.0)
    logs = jnp.log(likelier.reshape(len(eta), -1, _FACTORS).prod(axis=2)).sum(axis=1)
    return (totals * eta - trials * jnp.maximum(eta, 0.0)) @ ones + logs


@_total_log_density.defjvp
@numerics()
def _change_of_total(pooled: bool, given: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
    """The derivative is the score, which takes one tanh for each cell."""
    totals, trials, eta = given
    score = totals - trials * (1 + jnp.tanh(eta / 2)) / 2
    return _total_log_density(pooled, *given), jnp.sum(score * changes[2], axis=1)


class Binary(Response):
    """Every method keeps the relative accuracy of a tiny probability, of a 0 as well as of a 1."""

    domain = Bits()

    def log_density(self, totals: Elementwise, trials: Elementwise, eta: Elementwise) -> Elementwise:
        """It has no binomial coefficient, so that pooling replicates does not change a likelihood."""
        return totals * eta - trials * namespace(eta).logaddexp(eta, 0.0)

    def mean(self, eta: Elementwise) -> Elementwise:
        return jax.nn.sigmoid(eta) if has_tracer(eta) else scipy.special.expit(eta)

    def link(self, mean: Elementwise) -> Elementwise:
        return jax.scipy.special.logit(mean) if has_tracer(mean) else scipy.special.logit(mean)

    def from_noise(self, eta: Elementwise, uniforms: Uniforms, smooth: bool) -> Elementwise:
        p = self.mean(eta)
        if smooth:
            return smooth_step(p - uniforms[..., 0], _RAMP * p * (1 - p) + jnp.finfo(p.dtype).eps)
        return (uniforms[..., 0] < p).astype(eta.dtype)

    def first_eta(self, totals: Elementwise) -> Elementwise:
        return namespace(totals).zeros_like(totals)

    def score_and_weight(
        self, totals: Elementwise, trials: Elementwise, eta: Elementwise
    ) -> tuple[Elementwise, Elementwise]:
        """These are y − Np and Np(1 − p)."""
        yes = self.mean(eta)
        no = self.mean(-eta)
        return totals * no - (trials - totals) * yes, trials * yes * no

    def expected_log_density(
        self, totals: Elementwise, trials: Elementwise, mean: Elementwise, variance: Elementwise
    ) -> Elementwise:
        return totals * mean - trials * _expected_derivative(-1, mean, variance)

    def expected_score_and_weight(
        self, totals: Elementwise, trials: Elementwise, mean: Elementwise, variance: Elementwise
    ) -> tuple[Elementwise, Elementwise]:
        """These are exact derivatives of `expected_log_density`, though a tiny one has only absolute accuracy."""
        score = totals - trials * _expected_derivative(0, mean, variance)
        return score, trials * _expected_derivative(1, mean, variance)

    def total_log_density(
        self,
        totals: Float[Array, "rows n"],
        trials: Float[Array, "rows n"],
        eta: Float[Array, "rows n"],
        pooled: bool,
    ) -> Float[Array, " rows"]:
        return _total_log_density(pooled, totals, trials, eta)

    def attenuation(self, variance: Elementwise) -> Elementwise:
        """E[p] is close to the p of η's mean divided by this, as it would be exactly for the probit link."""
        xp = namespace(variance)
        return xp.sqrt(1 + np.pi / 8 * xp.abs(variance))

    def moments(self, mean: Elementwise, variance: Elementwise) -> Moments:
        """The mean and variance of p are the paper's κ and τ."""
        rarer, slope = _rarer_outcome(mean, variance)
        spread = jnp.maximum(rarer * (1 - rarer) - slope, 0.0)
        # That difference cancels as the variance vanishes, so a series in the variance takes over.
        p = jax.nn.sigmoid(jnp.where(mean > 0, -mean, mean))
        weight = p * (1 - p)
        series = weight**2 * variance * (1 + variance * (1.5 - 8 * weight))
        return Moments(
            mean=jnp.where(mean > 0, 1 - rarer, rarer),
            variance=jnp.where(variance < _SMALL_VARIANCE, series, spread),
            slope=slope,
            noise=slope,
        )

    def chance(self, value: Elementwise, mean: Elementwise, variance: Elementwise | None) -> Elementwise:
        """Both outcomes come from the rarer one, so asking for the two together costs no more than for one."""
        if variance is None:
            return jax.nn.sigmoid((2 * value - 1) * mean)
        rarer, _ = _rarer_outcome(mean, variance)
        return jnp.where((value > 0) == (mean > 0), 1 - rarer, rarer)

    def log_score(
        self, totals: Elementwise, trials: Elementwise, mean: Elementwise, variance: Elementwise
    ) -> Elementwise:
        rarer, _ = _rarer_outcome(mean, variance)
        of_rarer = jnp.where(mean > 0, trials - totals, totals)
        log_rarer = jnp.log(jnp.maximum(rarer, jnp.finfo(rarer.dtype).tiny))
        return of_rarer * log_rarer + (trials - of_rarer) * jnp.log1p(-rarer)

    def evidence(self, value: Elementwise, mean: Elementwise, variance: Elementwise) -> Evidence:
        """The moments of η given the outcome follow from the first two derivatives of its chance in the mean."""
        towards = 2 * value - 1
        (_, slope), (_, bend) = jax.jvp(lambda at: _rarer_outcome(at, variance), (mean,), (jnp.ones_like(mean),))
        chance = jnp.maximum(self.chance(value, mean, variance), jnp.finfo(slope.dtype).tiny ** 0.5)
        shift = smooth_root(variance) * towards * slope / chance
        return Evidence(jnp.log(chance), shift, jnp.clip(1 + variance * towards * bend / chance - shift**2, 0.0, 1.0))
