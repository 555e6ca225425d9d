"""Adaptive importance sampling, on the host, of parameters whose prior is standard normal.

Each round tries one value on each of some drawn surfaces, which stay the same. All the rounds are weighed together,
against the mixture of their proposals (Cornuet et al., 2012). The likelihood may be an unbiased estimate.

A surface's total weight is its evidence, so the field also tells which surfaces are right. A large field would leave a
single one, and with it none of the emulator's error. The totals are therefore evened out, by a power, just as far as is
needed to keep a fifth of the surfaces in play. Each surface's own posterior is left as it is.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax

from jbgp._base.types import Array

_SURFACES_IN_PLAY = 0.2
_LOCAL_COMPONENTS = 24
_GLOBAL_SHARE = 0.25  # of a proposal, for the one component that spans the whole posterior
_NEIGHBOURHOOD = 0.05  # the least share of the posterior that each other component describes
_DRAWS_PER_DIMENSION = 6  # that are needed to describe it
_WIDENING = 4.0  # Over the dimension, this is the share that is added to each component's covariance.


class _Mixture(NamedTuple):
    """A mixture of normals, each with a lower triangular root of its covariance."""

    shares: Float[np.ndarray, " components"]
    means: Float[np.ndarray, "components D"]
    roots: Float[np.ndarray, "components D D"]

    def draw(self, generator: np.random.Generator, count: int) -> Float[np.ndarray, "{count} D"]:
        chosen = generator.choice(len(self.shares), count, p=self.shares)
        normals = generator.standard_normal((count, self.means.shape[1]))
        return self.means[chosen] + np.einsum("nij,nj->ni", self.roots[chosen], normals)

    def log_density(self, points: Float[np.ndarray, "n D"]) -> Float[np.ndarray, " n"]:
        """Give it up to a constant that all mixtures share."""
        white = (points - self.means[:, None]) @ np.linalg.inv(self.roots).mT
        heights = np.log(self.shares) - np.linalg.slogdet(self.roots)[1]
        return logsumexp(heights[:, None] - np.vecdot(white, white) / 2, axis=0)


def _effective_size(weights: Float[np.ndarray, "..."]) -> float:
    """Give Kish's effective sample size."""
    return float(weights.sum() ** 2 / np.sum(weights**2))


def _systematic_choice(weights: Float[np.ndarray, " n"], count: int, start: float) -> Int[np.ndarray, " {count}"]:
    """Choose so many places in rising order, each about as often as its weight says. `start` is a uniform number."""
    ends = np.cumsum(weights)
    return np.searchsorted(ends, ends[-1] * (np.arange(count) + start) / count)


def _normal_for(points: Float[np.ndarray, "n D"], weights: Float[np.ndarray, " n"]) -> tuple[np.ndarray, np.ndarray]:
    """Give the mean of some weighted points, and a root of their widened covariance."""
    covariance = np.atleast_2d(np.cov(points.T, aweights=weights, ddof=0))
    dimension = len(covariance)
    root = np.linalg.cholesky((1 + _WIDENING / dimension) * covariance + 1e-14 * np.eye(dimension))
    return np.average(points, axis=0, weights=weights), root


def _proposal_for(points: Float[np.ndarray, "n D"], weights: Float[np.ndarray, " n"], start: float) -> _Mixture:
    """Fit a normal to all the points, and one to the neighbours of each of a few, which follow ridges and modes.

    Those few are chosen by the roots of their weights, which puts more of them in the tails.
    """
    normals = [_normal_for(points, weights)]
    white = points @ np.linalg.inv(normals[0][1]).T
    share = max(_NEIGHBOURHOOD, _DRAWS_PER_DIMENSION * (points.shape[1] + 1) / _effective_size(weights))
    for centre in white[_systematic_choice(np.sqrt(weights), _LOCAL_COMPONENTS, start)]:
        nearest = np.argsort(np.sum((white - centre) ** 2, axis=1))
        nearest = nearest[: np.searchsorted(np.cumsum(weights[nearest]), share) + 1]
        normals.append(_normal_for(points[nearest], weights[nearest]))
    shares = np.append(_GLOBAL_SHARE, np.full(_LOCAL_COMPONENTS, (1 - _GLOBAL_SHARE) / _LOCAL_COMPONENTS))
    return _Mixture(shares, *map(np.array, zip(*normals, strict=True)))


def _evened_out(log_totals: Float[np.ndarray, " surfaces"]) -> Float[np.ndarray, " surfaces"]:
    """Give the surfaces' shares: their totals, to the largest power up to 1 that keeps enough of them in play."""

    def surplus(power: float) -> float:
        return _effective_size(softmax(power * log_totals)) - _SURFACES_IN_PLAY * len(log_totals)

    power = 1.0 if surplus(1.0) >= 0 else brentq(surplus, 0.0, 1.0, xtol=1e-300, rtol=1e-3, maxiter=2000)
    return softmax(power * log_totals)


class Sample:
    """The `points` that have been tried, and their `weights`. Both have an axis for the surfaces, then the rounds."""

    def __init__(self, surfaces: int, dimension: int, generator: np.random.Generator) -> None:
        self._generator = generator
        self._prior = _Mixture(np.ones(1), np.zeros((1, dimension)), np.eye(dimension)[None])
        self._proposals: list[_Mixture] = []
        self._log_posteriors = np.empty((surfaces, 0))
        self._log_proposals = np.empty((surfaces, 0))  # summed over the rounds' proposals
        self.points = np.empty((surfaces, 0, dimension))
        self.weights = np.empty((surfaces, 0))

    @property
    def rounds(self) -> int:
        return self.weights.shape[1]

    @property
    def effective_size(self) -> float:
        return _effective_size(self.weights)

    def propose(self, from_prior: bool) -> Float[np.ndarray, "surfaces D"]:
        """Begin a round, with a point for each surface. Unless they are `from_prior`, they follow the weights."""
        surfaces, _, dimension = self.points.shape
        earlier = self.points.reshape(-1, dimension)
        proposal = self._prior if from_prior else _proposal_for(earlier, self.weights.ravel(), self._generator.random())
        self._proposals.append(proposal)
        points = proposal.draw(self._generator, surfaces)
        at_earlier = np.logaddexp(self._log_proposals, proposal.log_density(earlier).reshape(surfaces, -1))
        at_new = logsumexp([own.log_density(points) for own in self._proposals], axis=0)
        self._log_proposals = np.column_stack([at_earlier, at_new])
        self.points = np.concatenate([self.points, points[:, None]], axis=1)
        return points

    def weigh(self, log_likelihoods: Float[np.ndarray, " surfaces"]) -> None:
        """End the round, with the likelihood of each of its points on its own surface."""
        log_posteriors = log_likelihoods + self._prior.log_density(self.points[:, -1])
        self._log_posteriors = np.column_stack([self._log_posteriors, log_posteriors])
        logs = self._log_posteriors - self._log_proposals
        self.weights = _evened_out(logsumexp(logs, axis=1))[:, None] * softmax(logs, axis=1)

    def choose(self, count: int) -> tuple[Int[np.ndarray, " {count}"], Int[np.ndarray, " {count}"]]:
        """Give the surface and the round of so many equally weighted draws.

        Those of one surface stay together, so that diagnostics of Markov chains see how far they are alike.
        """
        return np.divmod(_systematic_choice(self.weights.ravel(), count, self._generator.random()), self.rounds)

    def share_of_surfaces(self, values: Float[Array, "surfaces rounds q"]) -> Float[np.ndarray, " q"]:
        """Give the share of some values' variance that is due to the surface. Pairs on one surface show the rest."""
        weights = self.weights[..., None]
        errors = values - np.sum(weights * values, axis=(0, 1))
        # Over the pairs of distinct trials on a surface, `within` sums their weights times half their squared gap.
        totals, firsts, seconds = (np.sum(weights * errors**power, axis=1) for power in range(3))
        pairs = np.sum(self.weights.sum(axis=1) ** 2) - np.sum(self.weights**2)
        within = np.sum(totals * seconds - firsts**2, axis=0)
        whole = pairs * seconds.sum(axis=0)
        return np.clip((whole - within) / np.maximum(whole, np.finfo(float).tiny), 0.0, 1.0)
