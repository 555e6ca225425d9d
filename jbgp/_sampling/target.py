"""The posterior of the latent values, in coordinates where its Gaussian approximation is standard normal.

With K = ΦΦ′ + diag D, Z_t = Φξ_t + √D ε_t for standard normal ξ_t and ε_t. The approximation factors as
u, then ξ_t given u, then ε_t given both, and each factor gets its own standard normal coordinates. So the
blocks are nearly independent of the shared unknowns u, and Gibbs steps between them mix well. Any
intercepts are whitened given u, and get Gibbs steps of their own.
"""

import dataclasses
import functools
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbgp._base.arithmetic import squared_norm
from jbgp._base.devices import upload
from jbgp._base.precision import launch, run
from jbgp._base.pytree import pytree, static
from jbgp._base.types import Array, PerCell, Scalar
from jbgp._data.training import Training
from jbgp._effects.field import Field
from jbgp._iteration.approximation import Approximation
from jbgp._iteration.iwls import Problem
from jbgp._kernels.process import Basis
from jbgp._record.fitted import Fitted
from jbgp._sampling.hamiltonian import Energy
from jbgp._sampling.intercepts import WhiteIntercepts
from jbgp._solvers.dense import Dense
from jbgp._solvers.design import SharedDesign
from jbgp._solvers.factors import inverse_root
from jbgp._solvers.pivots import pivoted_cholesky
from jbgp._solvers.placement import Placement
from jbgp._solvers.sums import sum_blocks

_TAIL_INFORMATION = 0.25
_HEAD_MULTIPLE = 32

Position: TypeAlias = Float[Array, "T size"]
Shared: TypeAlias = Float[Array, " sampled"]


@pytree
class Remainder:
    """What whitens ε, which stands for the diagonal part D of a low-rank covariance."""

    variance: Float[Array, " n"]
    mode: Float[Array, "T n"]
    damped: Float[Array, "T n"]
    scale: Float[Array, "T n"]
    design: Float[Array, "T n k"]  # Ū


@pytree
class Target:
    """The posterior as a function of two sets of coordinates.

    Those of the `blocks` have shape (T, r), or (T, r + n) at low rank. The `shared` ones are the sampled part of u.
    """

    problem: Problem
    field: Field  # its transient basis gives the features that ξ multiplies
    features: Float[Array, "r n"]  # Φ′
    effects: Float[Array, "#T n #C R"]  # F
    mode: Float[Array, "T r"]  # ξ at the mode
    scale: Float[Array, "T head head"]  # whitens the first coordinates of ξ; the data barely touch the rest
    coupling: Float[Array, "T r k"]
    shared: Float[Array, " k"]  # u at the mode
    shared_root: Float[Array, "k sampled"]
    remainder: Remainder | None
    intercepts: WhiteIntercepts | None
    pooled: bool = static(default=True)  # whether a cell may have more than one trial

    def at(self, series: Float[Array, "slots 1"]) -> "Target":
        """Put the intercepts at these coordinates."""
        own = self.intercepts
        if own is None:
            return self
        return dataclasses.replace(self, intercepts=dataclasses.replace(own, position=series.reshape(own.mode.shape)))

    @property
    def block_shape(self) -> tuple[int, int]:
        steps, rank = self.mode.shape
        return steps, rank + (0 if self.remainder is None else self.features.shape[1])

    def coordinates(self, blocks: Position, shared: Shared) -> tuple[Float[Array, "T r"], Float[Array, " k"]]:
        """Give ξ and u."""
        head = self.scale.shape[-1]
        rank = self.mode.shape[1]
        change = jnp.concatenate([jnp.einsum("tab,tb->ta", self.scale, blocks[:, :head]), blocks[:, head:rank]], 1)
        if shared.size == 0:
            return self.mode + change, self.shared
        shift = self.shared_root @ shared
        return self.mode + change - self.coupling @ shift, self.shared + shift

    def latent(
        self, blocks: Position, shared: Shared
    ) -> tuple[Float[Array, "T n"], Float[Array, " k"], Float[Array, " T"]]:
        """Give Z_t, u, and minus the log prior density of each block."""
        xi, u = self.coordinates(blocks, shared)
        latent = xi @ self.features
        energy = squared_norm(xi) / 2
        rest = self.remainder
        if rest is not None:
            moved = latent - self.mode @ self.features + rest.design @ (u - self.shared)
            root = jnp.sqrt(rest.variance)
            epsilon = rest.mode - root * rest.damped * moved + rest.scale * blocks[:, xi.shape[1] :]
            latent = latent + root * epsilon
            energy = energy + squared_norm(epsilon) / 2
        return latent, u, energy

    def eta(self, latent: Float[Array, "T n"], u: Float[Array, " k"]) -> PerCell:
        """Give the linear predictor from Z_t and u."""
        eta = SharedDesign(self.effects, self.problem.design).predictor(u) + latent[..., None]
        return eta if self.intercepts is None else eta + self.intercepts.values(u - self.shared)

    def energy(self, blocks: Position, shared: Shared) -> tuple[Float[Array, " T"], Scalar]:
        """Give minus the log posterior, as one term for each block and one for the prior of u and the intercepts."""
        latent, u, prior = self.latent(blocks, shared)
        v, beta = jnp.split(u, [self.field.rank])
        cells = self.problem.totals, self.problem.trials, self.eta(latent, u), self.problem.response
        totals, trials, eta, response = jax.tree.map(lambda part: part.reshape(len(latent), -1), cells)
        fit = response.total_log_density(totals, trials, eta, self.pooled)
        squares = v @ v + self.problem.ridge * beta @ beta
        if self.intercepts is not None:
            squares += jnp.sum(self.intercepts.values(u - self.shared) ** 2) / self.intercepts.variance
        return prior - fit, squares / 2

    def series_energy(self, blocks: Position, shared: Shared) -> Energy:
        """Give minus the log posterior as a function of the intercepts' coordinates, with one term for each."""
        latent, u, _ = self.latent(blocks, shared)
        own = self.intercepts
        assert own is not None
        eta = self.eta(latent, u)
        now = own.values(u - self.shared)

        def energy(series: Float[Array, "slots 1"]) -> Float[Array, " slots"]:
            change = own.scale * (series.reshape(now.shape) - own.position)
            fit = self.problem.log_density(eta + change)
            return ((now + change) ** 2 / (2 * own.variance) - sum_blocks(fit)).ravel()

        return energy


def _most_information(training: Training, field: Field, eta: PerCell, variance: PerCell | None) -> Float[Array, "r r"]:
    """Give a bound on any block's information about ξ."""
    features, _, _ = field.prior(training.locations).covariance.root(field.transient)
    weights = training.weights(eta, variance).sum(axis=2)
    return features.T @ (weights.max(axis=0)[:, None] * features)


def _root_of_the_rest(reduction: Float[Array, "r r"]) -> Float[Array, "r r"]:
    """Give a root of I − reduction, which rounding may have left slightly indefinite."""
    identity = jnp.eye(len(reduction))
    factor = pivoted_cholesky(lambda i: (identity - reduction)[i], 1 - jnp.diagonal(reduction), len(reduction), 1e-6)
    return factor[0].T


def _whitened_remainder(
    variance: Float[Array, " n"], alpha: Float[Array, "T n"], cell_weights: PerCell, design: SharedDesign
) -> Remainder:
    """Whiten ε, which has this prior variance at each site, given the rest."""
    weights = cell_weights.sum(axis=2)
    shares = cell_weights / jnp.where(weights > 0, weights, 1.0)[..., None]
    by_site, _ = design.centre(shares)
    shrinkage = 1 / (1 + weights * variance)
    return Remainder(variance, jnp.sqrt(variance) * alpha, weights * shrinkage, jnp.sqrt(shrinkage), by_site)


def _block_scales(features: Float[Array, "n head"], weights: Float[Array, "T n"]) -> Float[Array, "T head head"]:
    """Give a root of each block's posterior covariance for the coordinates of these features."""

    def of_block(own: Float[Array, " n"]) -> Float[Array, "head head"]:
        return inverse_root(jnp.eye(features.shape[1]) + features.T @ (own[:, None] * features))

    return Placement().map(of_block, weights, features)


@functools.partial(jax.jit, static_argnames=("head", "sample_coef"))
def whiten(
    training: Training,
    approximation: Approximation,
    alpha: Float[Array, "T n"],
    eta: PerCell,
    eta_variance: PerCell | None,
    ridge: Scalar,
    axes: Float[Array, "r r"] | None = None,
    *,
    head: int | None = None,
    sample_coef: bool = True,
) -> Target:
    """Build the target from a fit, with ξ rotated to any `axes`, of which the first `head` are whitened.

    With no `head`, ξ and u are exactly white, and any intercepts are averaged out.
    """
    field = approximation.field
    problem = Problem.of(training, ridge)
    prior = field.prior(training.locations)
    design = SharedDesign(prior.features, problem.design)
    features, diagonal, basis = prior.covariance.root(field.transient)

    # The dense solver keeps the mode and its coupling by site; the low-rank one keeps them in ξ already.
    mode = approximation.weights
    coupling = approximation.coupling
    is_dense = isinstance(prior.covariance, Dense)
    if is_dense:
        mode = mode @ features
        coupling = features.T @ coupling
    if axes is not None and basis.projection is not None:
        features = features @ axes
        mode = mode @ axes
        coupling = axes.T @ coupling
        basis = Basis(basis.process, basis.anchors, basis.projection @ axes)

    score, weights = problem.averaged(eta_variance).score_and_weight(eta)
    remainder = None if diagonal is None else _whitened_remainder(diagonal, alpha, weights, design)
    intercepts = None
    if field.series_variance is not None:
        intercepts = WhiteIntercepts.of(field.series_variance, score, weights, design, features @ coupling)
    if intercepts is not None and head is None:
        reduction = features.T @ approximation.reduction @ features if is_dense else approximation.reduction
        scale = Placement().map(_root_of_the_rest, reduction, reduction[0])
    else:
        scale = _block_scales(features[:, :head], weights.sum(axis=2) if remainder is None else remainder.damped)
    return Target(
        problem=problem,
        field=dataclasses.replace(field, transient=basis),
        features=features.T,
        effects=prior.features,
        mode=mode,
        scale=scale,
        coupling=coupling,
        shared=approximation.shared,
        shared_root=approximation.root if sample_coef else approximation.root[:, : field.rank],
        remainder=remainder,
        intercepts=intercepts,
    )


def build_target(fitted: Fitted, sample_coef: bool) -> Target:
    """Whiten only the directions that the data inform. Metropolis corrects for the rest, and steps are cheap."""
    approximation = dataclasses.replace(fitted.approximation, rotated=None)
    training, approximation, eta = upload((fitted.training, approximation, fitted.eta))
    information, axes = np.linalg.eigh(run(_most_information, training, approximation.field, eta, fitted.eta_variance))
    informed = int(np.sum(np.cumsum(information) > _TAIL_INFORMATION))
    head = min(len(information), _HEAD_MULTIPLE * (informed // _HEAD_MULTIPLE + 1))
    mode = fitted.alpha, eta, fitted.eta_variance, fitted.report.ridge
    target = launch(whiten, training, approximation, *mode, axes[:, ::-1], head=head, sample_coef=sample_coef)
    return dataclasses.replace(target, pooled=bool(fitted.training.cells.trials.max() > 1))
