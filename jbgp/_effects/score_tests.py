"""Starting values for a GP, from score tests on the residuals of a plain regression."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jbgp._base.subsets import even_subset
from jbgp._base.types import Array
from jbgp._kernels.correlation import Kernel, theta_powers
from jbgp._kernels.process import Process, covariance_on_host

_TESTED_RANGES = 12
_CLEAR_Z = 3.0
TESTED_SITES = 400
TESTED_STEPS = 500
"""The most that a test on residuals compares, since its cost is quadratic in both."""


@dataclasses.dataclass(frozen=True)
class Residuals:
    """A regression's residuals and weights, summed at each site.

    `explained` is the part of their covariance that fitting the mean removed, summed over the steps.
    """

    sites: Float[Array, "n d"]
    values: Float[Array, "T n"]
    weights: Float[Array, "T n"]
    explained: Float[Array, "n n"]
    series: float  # at the average site
    size: float = np.inf  # that the regression found for a negative binomial


@dataclasses.dataclass(frozen=True)
class ScoreTest:
    """The largest z value that a test found, with the Gaussian θ there and a one-step estimate of the variance."""

    evidence: float
    variance: float
    theta: float

    def guess(self, kernel: Kernel, halvings: float) -> tuple[float, float]:
        """Give a variance to start from, and a θ for `kernel` after so many further halvings."""
        units, roughness = theta_powers(kernel)
        # The ratio of the mean of |δ|**roughness to that of δ², for uniform inputs.
        conversion = 12 / ((roughness + 1) * (roughness + 2))
        variance = np.clip(1.5 * self.variance, 0.5 if halvings else 0.1, 10.0)
        return variance, (conversion * self.theta * 2.0**-halvings) ** (units / roughness)


def mean_squares(sites: Float[Array, "n d"]) -> Float[Array, "n n"]:
    """Give the squared difference between each two sites, averaged over the inputs."""
    squares = np.sum(sites**2, axis=1)
    return np.maximum(squares + squares[:, None] - 2 * np.einsum("id,jd->ij", sites, sites), 0.0) / sites.shape[1]


def mantel_z(first: Float[Array, "T T"], second: Float[np.ndarray, "T T"]) -> float:
    """Standardise Σ first · second, off the diagonal, by its moments over all orders of the steps (Mantel, 1967)."""
    size = len(first)
    off_diagonal = ~np.eye(size, dtype=bool)
    centred = [np.where(off_diagonal, matrix - matrix[off_diagonal].mean(), 0.0) for matrix in (first, second)]
    squares = np.array([np.sum(matrix**2) for matrix in centred])
    row_squares = np.array([np.sum(matrix.sum(axis=1) ** 2) for matrix in centred])
    # Two pairs of steps have both of them in common, or one, or none.
    same_pair = 2 * np.prod(squares)
    one_shared = 4 * np.prod(row_squares - squares) / (size - 2)
    disjoint = np.prod(2 * squares - 4 * row_squares) / ((size - 2) * (size - 3))
    variance = (same_pair + one_shared + disjoint) / (size * (size - 1))
    return float(np.vdot(*centred) / np.sqrt(variance)) if variance > 0 else 0.0


def residuals_follow_time(residuals: Float[Array, "T n"], sites: Float[Array, "n d"], process: Process) -> bool:
    """Say whether neighbouring steps have clearly more alike residuals than others, once this GP has smoothed them."""
    steps = min(len(residuals), TESTED_STEPS)
    if steps < 4:
        return False
    kept = even_subset(len(sites), TESTED_SITES)
    tested = residuals[:steps, kept]
    likeness = tested @ covariance_on_host(process, sites[kept], sites[kept]) @ tested.T
    return mantel_z(likeness, np.eye(steps, k=1) + np.eye(steps, k=-1)) >= _CLEAR_Z


def _correlations(sites: Float[Array, "n d"]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Give Gaussian correlations whose θ halves from 2d, each with its square, which is also the next one."""
    correlation = np.exp(-mean_squares(sites) / 2)
    for _ in range(_TESTED_RANGES):
        squared = np.where(correlation > 1e-100, correlation, 0.0) ** 2  # Subnormal numbers would be slow.
        yield correlation, squared
        correlation = squared


def _pair_sums(residuals: Residuals) -> tuple[Float[Array, "n n"], Float[Array, "n n"]]:
    """Give how much each two sites' residuals agree beyond what is expected, and the weight of that evidence."""
    values = residuals.values
    weights = residuals.weights
    return values.T @ values + residuals.explained - np.diag(weights.sum(axis=0)), weights.T @ weights


def score_test(residuals: Residuals) -> ScoreTest:
    """Test for a GP that is drawn anew in each block. If no range stands out, a middling one is reported."""
    excess, pair_weights = _pair_sums(residuals)
    scores = []
    information = []
    for correlation, squared in _correlations(residuals.sites):
        scores.append(np.einsum("ij,ij->", excess, correlation))
        information.append(np.einsum("ij,ij->", pair_weights, squared) + 1e-12)
    z = scores / np.sqrt(2 * np.array(information))
    best = int(np.argmax(z)) if z.max() > 1 else 3
    theta = residuals.sites.shape[1] * 2.0 ** (1 - max(best, 2))
    return ScoreTest(z.max(), scores[best] / information[best], theta)


def best_net_gain(residuals: Residuals, parameter_cost: float) -> float:
    """Predict the log-likelihood that a GP drawn anew in each block would gain, less the cost of its parameters.

    The prediction is z² / 2. Each input in turn takes the range that gains most, or none, which saves a parameter.
    That is done from the range that `score_test` finds for all inputs, and also from none, which suits a GP over few.
    """
    excess, pair_weights = _pair_sums(residuals)
    squares = [np.subtract.outer(column, column) ** 2 for column in residuals.sites.T]
    choices = np.append(0.0, 4.0 ** np.arange(_TESTED_RANGES // 2) / 2)

    def net_gain(exponent: Float[Array, "n n"], ranges: int) -> float:
        correlation = np.exp(-np.minimum(exponent, 100.0))  # Subnormal numbers would be slow.
        information = np.vdot(pair_weights, correlation**2) + 1e-12
        return max(np.vdot(excess, correlation), 0.0) ** 2 / (4 * information) - parameter_cost * (1 + ranges)

    def best_from(common_rate: float) -> float:
        rates = np.full(len(squares), common_rate)
        exponent = np.tensordot(rates, squares, 1)
        for index, own in enumerate(squares):
            others = exponent - rates[index] * own
            ranges = int(np.count_nonzero(np.delete(rates, index)))
            gains = {rate: net_gain(others + rate * own, ranges + bool(rate)) for rate in (*choices, common_rate)}
            rates[index] = max(gains, key=gains.__getitem__)
            exponent = others + rates[index] * own
        return float(net_gain(exponent, int(np.count_nonzero(rates))))

    return max(best_from(1 / score_test(residuals).theta), best_from(0.0))


def score_test_over_time(residuals: Residuals) -> tuple[ScoreTest, float, Residuals]:
    """Test for a GP over the inputs and the step, through products between different steps alone, which Z_t lacks.

    It also gives the θ, in squared steps, of a Gaussian correlation over time; and the residuals less their local mean.
    """
    values = residuals.values
    weights = residuals.weights
    steps = len(values)
    dimension = residuals.sites.shape[1]
    gaps = np.abs(np.subtract.outer(np.arange(steps), np.arange(steps)))

    def by_gap(parts: Float[Array, "T n"], matrix: Float[Array, "n n"]) -> Float[Array, " _"]:
        """Sum the products of two steps' parts, through this matrix, for each gap of at least 1 between them."""
        return np.bincount(gaps.ravel(), (parts @ matrix @ parts.T).ravel())[1:]

    step_thetas = 4.0 * steps**2 * 0.5 ** np.arange(int(np.log2(2 * steps**2)) + 1)
    found = []
    for halvings, (correlation, squared) in enumerate(_correlations(residuals.sites)):
        products = by_gap(values, correlation)
        pair_weights = by_gap(weights, squared)
        for step_theta in step_thetas:
            over_time = np.exp(-(np.arange(1, steps) ** 2) / step_theta)
            score = np.vdot(products, over_time)
            information = np.vdot(pair_weights, over_time**2) + 1e-12
            tested = ScoreTest(score / np.sqrt(2 * information), score / information, dimension * 2.0 ** (1 - halvings))
            found.append((tested, step_theta))
    best, step_theta = max(found, key=lambda pair: pair[0].evidence)
    if best.evidence < _CLEAR_Z:
        best = dataclasses.replace(best, theta=dimension / 4)
        step_theta = step_thetas[2]
    nearby = np.exp(-(gaps**2) / step_theta)
    rest = values - weights * (nearby @ values) / np.maximum(nearby @ weights, 1e-12)
    return best, step_theta, dataclasses.replace(residuals, values=rest)
