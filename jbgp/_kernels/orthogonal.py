"""The part of a product kernel that lies in the span of the mean (Plumlee and Joseph, 2018).

On the box [-1/2, 1/2]^d the matrix H is diagonal, so h(x)′H⁻¹h(x′) is an inner product of d + 1 features.
They need only the one-dimensional moments F_k(a) = ∫₀ᵃ rᵏ c(r) dr for k = 0, 1 and 3.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf
from jaxtyping import Float

from jbgp._base.types import Array, Sites
from jbgp._kernels.correlation import Kernel, PowerExponential, correlation_less_one

_NODES = 129


def _tanh_sinh(count: int = _NODES, span: float = 3.1) -> tuple[np.ndarray, np.ndarray]:
    """Give the nodes and weights of a rule on [0, 1] whose accuracy survives the singularity of r**power at 0."""
    grid = np.linspace(-span, span, count)
    inner = np.pi * np.sinh(grid)
    weights = np.cosh(grid) / np.cosh(inner / 2) ** 2
    return 1 / (1 + np.exp(-inner)), weights / weights.sum()


_CUBIC_SERIES = tuple((-1) ** k / (2 * math.factorial(k) * (k + 2)) for k in range(15, -1, -1))


def _gaussian_moments(
    upper: Float[Array, "*rows d"], theta: Float[Array, " d"]
) -> tuple[Float[Array, "*rows d"], Float[Array, "*rows d"], Float[Array, "*rows d"]]:
    """Give `_moments` for the Gaussian kernel, which has closed forms."""
    z = upper**2 / theta
    small = z < 0.5
    large = jnp.where(small, 1.0, z)
    # The closed form of F_3 cancels for small z.
    cubic = jnp.where(
        small,
        jnp.polyval(np.array(_CUBIC_SERIES), jnp.where(small, z, 0.0)),
        (1 - (1 + large) * jnp.exp(-large)) / (2 * large**2),
    )
    root = jnp.sqrt(theta)
    return math.sqrt(math.pi) / 2 * root * erf(upper / root), -theta / 2 * jnp.expm1(-z), upper**4 * cubic


def _moments(
    kernel: Kernel, upper: Float[Array, "*rows d"], theta: Float[Array, " d"]
) -> tuple[Float[Array, "*rows d"], Float[Array, "*rows d"], Float[Array, "*rows d"]]:
    """Give F_0, F_1 and F_3 at `upper`, which may be negative."""
    if kernel == PowerExponential(2.0):
        return _gaussian_moments(upper, theta)
    reach = kernel._reach(theta)
    nodes, weights = _tanh_sinh()
    upper = jnp.clip(upper, -reach, reach)
    factor, exponent = kernel._parts(upper[..., None] * nodes, 1 / theta[:, None])
    values = factor * jnp.exp(-exponent)
    zeroth, first, third = (upper ** (k + 1) * (values @ (weights * nodes**k)) for k in (0, 1, 3))
    return zeroth, first, third


def quadrature_size(kernel: Kernel, dimension: int) -> int:
    """Count the nodes that `mean_features` evaluates at each point."""
    return 0 if kernel == PowerExponential(2.0) else 2 * dimension * _NODES


def _of_category(
    kernel: Kernel, column: Float[Array, " n"], theta: Float[Array, "1"], count: int
) -> tuple[Float[Array, " n"], Float[Array, "n {count}"]]:
    """Give a category's constant feature, and a contrast for each level.

    Its levels are equally likely and have one correlation ρ, so those are the eigenvectors of its covariance.
    """
    gap = -correlation_less_one(kernel, jnp.zeros((1, 1)), jnp.ones((1, 1)), theta, [count])[0, 0]  # 1 − ρ
    is_level = jnp.abs((column[:, None] + 0.5) * (count - 1) - np.arange(count)) < 0.5
    return jnp.full(len(column), jnp.sqrt(1 - gap + gap / count)), jnp.sqrt(gap) * (is_level - 1 / count)


def mean_features(
    kernel: Kernel, inputs: Sites, theta: Float[Array, " d"], linear: bool, levels: Sequence[int] = ()
) -> Float[Array, "n _"]:
    """Give H^(−1/2) h(x), for a mean of (1, x) if it is `linear` and otherwise of 1.

    Each feature is a product over the inputs. It takes every input's constant factor, except that the feature of an
    input's own term takes that input's slope. A category has a slope for each level.
    """
    zeroth, first, _ = _moments(kernel, jnp.stack([0.5 - inputs, 0.5 + inputs]), theta)
    whole = _moments(kernel, jnp.ones_like(theta), theta)
    integral = zeroth[0] + zeroth[1]
    constant = integral / jnp.sqrt(2 * (whole[0] - whole[1]))
    slope_variance = jnp.maximum(whole[0] / 6 - whole[1] / 2 + whole[2] / 3, jnp.finfo(theta.dtype).eps)
    slope = (inputs * integral + first[0] - first[1]) / jnp.sqrt(slope_variance)
    input_of_slope = list(range(len(theta)))
    for i in reversed(np.flatnonzero(levels).tolist()):
        own, contrasts = _of_category(kernel, inputs[:, i], theta[i : i + 1], levels[i])
        constant = constant.at[:, i].set(own)
        slope = jnp.hstack([slope[:, :i], contrasts, slope[:, i + 1 :]])
        input_of_slope[i : i + 1] = [i] * levels[i]
    factors = constant[:, None, :]
    if linear:
        takes_slope = np.array([-1, *input_of_slope])[:, None] == np.arange(len(theta))
        factors = jnp.where(takes_slope, jnp.pad(slope, [(0, 0), (1, 0)])[..., None], factors)
    return jnp.prod(factors, axis=-1)
