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

from jbgp._base.devices import upload
from jbgp._base.precision import launch, run
from jbgp._base.pytree import pytree, static
from jbgp._base.types import Array, PerCell, Scalar
from jbgp._data.training import Training
from jbgp._effects.field import Field
from jbgp._iteration.approximation import Approximation
from jbgp._iteration.iwls import Problem
from jbgp._kernels.factors import inverse_root
from jbgp._kernels.likelihood import log_probability, score_and_weight, total_by_row
from jbgp._kernels.process import Basis, squared_norm
from jbgp._record.fitted import Fitted
from jbgp._sampling.hamiltonian import Energy
from jbgp._sampling.intercepts import WhiteIntercepts
from jbgp._solvers.dense import Dense
from jbgp._solvers.design import Design
from jbgp._solvers.pivots import pivoted_cholesky
from jbgp._solvers.placement import Placement
from jbgp._solvers.sums import sum_blocks

_TAIL_INFORMATION = 0.25
_HEAD_MULTIPLE = 32

Position: TypeAlias = Float[Array, "T size"]
Shared: TypeAlias = Float[Array, " sampled"]


@pytree
class Remainder:
    """The diagonal part D at low rank."""

    variance: Float[Array, " n"]
    mode: Float[Array, "T n"]
    damped: Float[Array, "T n"]
    scale: Float[Array, "T n"]
    design: Float[Array, "T n k"]  # Ū


@pytree
class Target:
    """`blocks` coordinates are (T, r), or (T, r + n) at low rank; `shared` has the sampled part of u."""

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
    binary: bool = static(default=False)  # whether it is known that no cell has more than one trial

    def at(self, series: Float[Array, "slots 1"]) -> "Target":
        """With the intercepts at these coordinates."""
        own = self.intercepts
        if own is None:
            return self
        return dataclasses.replace(self, intercepts=dataclasses.replace(own, position=series.reshape(own.mode.shape)))

    @property
    def block_shape(self) -> tuple[int, int]:
        steps, rank = self.mode.shape
        return steps, rank + (0 if self.remainder is None else self.features.shape[1])

    def coordinates(self, blocks: Position, shared: Shared) -> tuple[Float[Array, "T r"], Float[Array, " k"]]:
        """ξ and u."""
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
        """Z_t, u, and minus the log prior density of each block."""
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

    def logit(self, latent: Float[Array, "T n"], u: Float[Array, " k"]) -> PerCell:
        logit = Design(self.effects, self.problem.design) @ u + latent[..., None]
        return logit if self.intercepts is None else logit + self.intercepts.values(u - self.shared)

    def energy(self, blocks: Position, shared: Shared) -> tuple[Float[Array, " T"], Scalar]:
        """Minus the log posterior, as one term for each block and one for the prior of u and the intercepts."""
        latent, u, prior = self.latent(blocks, shared)
        v, beta = jnp.split(u, [self.field.rank])
        cells = self.problem.successes, self.problem.trials, self.logit(latent, u)
        fit = total_by_row(self.binary, *(part.reshape(len(latent), -1) for part in cells))
        squares = v @ v + self.problem.ridge * beta @ beta
        if self.intercepts is not None:
            squares += jnp.sum(self.intercepts.values(u - self.shared) ** 2) / self.intercepts.variance
        return prior - fit, squares / 2

    def series_energy(self, blocks: Position, shared: Shared) -> Energy:
        """Minus the log posterior as a function of the intercepts' coordinates, with one term for each."""
        latent, u, _ = self.latent(blocks, shared)
        own = self.intercepts
        assert own is not None
        logit = self.logit(latent, u)
        now = own.values(u - self.shared)

        def energy(series: Float[Array, "slots 1"]) -> Float[Array, " slots"]:
            change = own.scale * (series.reshape(now.shape) - own.position)
            fit = log_probability(self.problem.successes, self.problem.trials, logit + change)
            return ((now + change) ** 2 / (2 * own.variance) - sum_blocks(fit)).ravel()

        return energy


def _most_information(training: Training, field: Field, logit: PerCell) -> Float[Array, "r r"]:
    """A bound on any block's information about ξ."""
    features, _, _ = field.prior(training.locations).covariance.root(field.transient)
    weights = score_and_weight(training.cells.successes, training.cells.trials, logit)[1].sum(axis=2)
    return features.T @ (weights.max(axis=0)[:, None] * features)


def _root_of_the_rest(reduction: Float[Array, "r r"]) -> Float[Array, "r r"]:
    """A root of I − reduction, which rounding may have left slightly indefinite."""
    identity = jnp.eye(len(reduction))
    factor = pivoted_cholesky(lambda i: (identity - reduction)[i], 1 - jnp.diagonal(reduction), len(reduction), 1e-6)
    return factor[0].T


@functools.partial(jax.jit, static_argnames=("head", "sample_coef"))
def whiten(
    training: Training,
    approximation: Approximation,
    alpha: Float[Array, "T n"],
    logit: PerCell,
    ridge: Scalar,
    axes: Float[Array, "r r"] | None = None,
    *,
    head: int | None = None,
    sample_coef: bool = True,
) -> Target:
    """The target, with ξ rotated to `axes`. With no `head`, ξ and u are exactly white, with intercepts averaged out."""
    field = approximation.field
    design = training.design
    cells = training.cells
    prior = field.prior(training.locations)
    features, diagonal, basis = prior.covariance.root(field.transient)
    # The dense solver keeps these by site; the low-rank one keeps them in ξ already.
    mode = approximation.weights
    coupling = approximation.coupling
    dense = isinstance(prior.covariance, Dense)
    if dense:
        mode = mode @ features
        coupling = features.T @ coupling
    if axes is not None and basis.projection is not None:
        features = features @ axes
        mode = mode @ axes
        coupling = axes.T @ coupling
        basis = Basis(basis.process, basis.anchors, basis.projection @ axes)
    score, cell_weights = score_and_weight(cells.successes, cells.trials, logit)
    weights = cell_weights.sum(axis=2)
    remainder = None
    intercepts = None
    if diagonal is not None:
        shares = cell_weights / jnp.where(weights > 0, weights, 1.0)[..., None]
        shrink = 1 / (1 + weights * diagonal)
        weights *= shrink
        remainder = Remainder(
            variance=diagonal,
            mode=jnp.sqrt(diagonal) * alpha,
            damped=weights,
            scale=jnp.sqrt(shrink),
            design=Design(prior.features, design).centre(shares)[0],
        )
    leading = features[:, :head]
    scale = Placement().map(
        lambda w: inverse_root(jnp.eye(leading.shape[1]) + leading.T @ (w[:, None] * leading)), weights, leading
    )
    if field.series_variance is not None:
        shared = Design(prior.features, design)
        intercepts = WhiteIntercepts.of(field.series_variance, score, cell_weights, shared, features @ coupling)
        if head is None:
            reduction = features.T @ approximation.reduction @ features if dense else approximation.reduction
            scale = Placement().map(_root_of_the_rest, reduction, reduction[0])
    return Target(
        problem=Problem(cells.successes, cells.trials, design, ridge, training.series),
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
    training, approximation, logit = upload((fitted.training, approximation, fitted.logit))
    information, axes = np.linalg.eigh(run(_most_information, training, approximation.field, logit))
    informed = int(np.sum(np.cumsum(information) > _TAIL_INFORMATION))
    head = min(len(information), _HEAD_MULTIPLE * (informed // _HEAD_MULTIPLE + 1))
    mode = fitted.alpha, logit, fitted.report.ridge
    target = launch(whiten, training, approximation, *mode, axes[:, ::-1], head=head, sample_coef=sample_coef)
    return dataclasses.replace(target, binary=bool(fitted.training.cells.trials.max() <= 1))
