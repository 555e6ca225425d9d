"""Which features an evolving surface gets.

Its covariance is a product over the inputs, the step and the past, so products of each factor's features reproduce
it. A feature set keeps the products that the data can inform.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jbgp._base.pytree import pytree
from jbgp._base.types import Array, PerCell, Sites
from jbgp._effects.anchors import pivots
from jbgp._effects.interface import Adapted
from jbgp._effects.lag_modes import LagModes, leading_masks
from jbgp._effects.surface import raised_weights
from jbgp._kernels.process import Basis, Process, covariance_on_host, diagonal_on_host, jitter
from jbgp._solvers.factors import inverse_root


@pytree
class Factor:
    """The features of one factor.

    Feature a rests on the first a + 1 of the `axes`, which combine the anchors' values.
    """

    anchors: Float[Array, "r d"]
    axes: Float[Array, "r r"]

    def basis(self, process: Process) -> Basis:
        """Whiten the axes in turn for this process, so that their order holds as its parameters move."""
        gram = self.axes.T @ process.covariance(self.anchors, self.anchors) @ self.axes
        gram += jitter(process, len(gram)) * jnp.eye(len(gram))
        return Basis(process, self.anchors, self.axes @ inverse_root(gram))


@pytree
class FeatureSet(Adapted):
    """The products that are kept. A row of `index` names one feature of the inputs, one of the step and one mask."""

    inputs: Factor
    steps: Factor
    masks: Float[Array, "M L"]
    index: Int[Array, "R 3"]

    @property
    def rank(self) -> int:
        return len(self.index)


def _principal_factor(
    process: Process, points: Sites, weights: Float[Array, " n"], rank: int
) -> tuple[Factor, Float[Array, "n r"]]:
    """Find the factor whose features run from the best informed down, and give those features at the points too."""
    anchors = points if rank >= len(points) else pivots(process, points, rank)
    values, vectors = np.linalg.eigh(covariance_on_host(process, anchors, anchors))
    projection = vectors / np.sqrt(np.maximum(values, 0.0) + 1e-9 * process.variance)
    features = covariance_on_host(process, points, anchors) @ projection
    _, rotation = np.linalg.eigh(features.T @ (weights[:, None] * features))
    rotation = rotation[:, ::-1]
    axes, _ = np.linalg.qr(projection @ rotation)
    return Factor(anchors, axes), features @ rotation


@dataclasses.dataclass(frozen=True)
class Candidates:
    """Every product of the factors' features, from the most informed down.

    A feature's `information`, λ = Σ W F², is the ratio of its signal to the data's noise. `beyond` is the
    information in what the factors themselves leave out.
    """

    ranked: FeatureSet
    information: Float[np.ndarray, " all"]
    beyond: float

    def first(self, rank: int) -> FeatureSet:
        """Keep the `rank` best informed features."""
        return dataclasses.replace(self.ranked, index=self.ranked.index[:rank])

    def missed(self, rank: int) -> float:
        """Give the squared error that leaving out the others adds, Σ λ² / (1 + λ), in the units of one coefficient."""
        rest = self.information[rank:]
        weakest = self.information[:rank][-1]
        return float(np.sum(rest**2 / (1 + rest)) + self.beyond * weakest / (1 + weakest))


def rank_candidates(
    inputs: Process,
    steps: Process,
    lag_theta: Float[np.ndarray, " L"],
    sites: Sites,
    clocks: Float[Array, "T _"],
    weights: PerCell,
    rank: int,
) -> Candidates:
    """Rank every product by its information at these IWLS weights. Each factor has at most `rank` features."""
    by_site = raised_weights(weights).sum(axis=2)
    over_inputs, of_inputs = _principal_factor(inputs, sites, by_site.sum(axis=0), rank)
    over_steps, of_steps = _principal_factor(steps, clocks, by_site.sum(axis=1), rank)
    modes = LagModes.of(leading_masks(lag_theta), lag_theta)
    grid = (by_site @ of_inputs**2).T @ of_steps**2
    information = np.asarray(grid[..., None] * modes.amplitudes**2)
    order = np.argsort(-information.ravel(), kind="stable")
    index = np.column_stack(np.unravel_index(order, information.shape))
    whole = by_site.sum(axis=0) @ diagonal_on_host(inputs, sites)
    ranked = FeatureSet(over_inputs, over_steps, modes.masks, index)
    return Candidates(ranked, information.ravel()[order], max(float(whole - grid.sum()), 0.0))
