"""One safeguarded IWLS step towards the mode of the penalised likelihood."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jbgp._base.meshes import varying_like
from jbgp._base.pytree import pytree
from jbgp._base.types import Array, PerCell, Scalar, Values
from jbgp._data.terms import Design
from jbgp._data.training import Training
from jbgp._effects.dispersion import DISPERSION
from jbgp._response.interface import Response
from jbgp._solvers.placement import Placement
from jbgp._solvers.prior import Prior
from jbgp._solvers.sums import inner
from jbgp._solvers.system import System, build_system

_SHORTEST_STEP = 1e-4


@pytree
class Problem:
    """The data of a fit, as the iteration reads them.

    With a `variance`, each cell's log density is averaged over a normal η of that variance. That is still a concave
    likelihood, so IWLS finds its mode in the same way.
    """

    totals: Float[Array, "T n C"]  # y
    trials: Float[Array, "T n C"]  # N
    design: Design  # X, and any offset
    ridge: Scalar  # λ, the prior precision of every coefficient
    series: Int[Array, "rows replicates"] | None  # as in `Training.series`
    response: Response  # with any spread that it has in each cell
    variance: Float[Array, "T n C"] | None = None  # V, in a variational fit

    @classmethod
    def of(cls, training: Training, ridge: Scalar, design: Design | None = None) -> "Problem":
        """Gather a fit's data. A caller that holds the training data's `design` passes it, to save building it."""
        cells = training.cells
        design = training.design if design is None else design
        return cls(cells.totals, cells.trials, design, ridge, training.series, training.response)

    def averaged(self, variance: PerCell | None) -> "Problem":
        """Give the same problem with another variance."""
        return dataclasses.replace(self, variance=variance)

    def given(self, values: Values) -> "Problem":
        """Give the same problem with any size of a negative binomial that is among these parameters."""
        if DISPERSION not in values:
            return self
        return dataclasses.replace(self, response=self.response.with_spread(jnp.asarray(values[DISPERSION])))

    def log_density(self, eta: PerCell) -> PerCell:
        """Give each cell's term of the log-likelihood ℓ."""
        if self.variance is None:
            return self.response.log_density(self.totals, self.trials, eta)
        return self.response.expected_log_density(self.totals, self.trials, eta, self.variance)

    def score_and_weight(self, eta: PerCell) -> tuple[PerCell, PerCell]:
        """Give each cell's score and IWLS weight.

        Var(η) is found by dividing by a weight, so where it is fed back, no weight may come near rounding error.
        """
        if self.variance is None:
            return self.response.score_and_weight(self.totals, self.trials, eta)
        score, weight = self.response.expected_score_and_weight(self.totals, self.trials, eta, self.variance)
        return score, weight + self.trials * jnp.finfo(eta.dtype).eps ** 0.75


@pytree
class Mode:
    """The unknowns of the IWLS step. The latent values are Σα, so that Σ is never inverted."""

    alpha: Float[Array, "T n C"]
    beta: Float[Array, " m"]


@pytree
class Step:
    """What an IWLS step found."""

    system: System  # at the point of linearisation
    newton: Mode  # the full step
    mode: Mode  # the step as shortened by the line search
    eta: Float[Array, "T n C"]  # at `mode`
    loss: Scalar  # −ℓ + α′Σα / 2 + λβ′β / 2 at `mode`, with no derivative
    drift: Scalar  # the weighted root-mean-square distance from the point of linearisation to the full step


def latent(prior: Prior, alpha: PerCell, placement: Placement) -> Float[Array, "T n #C"]:
    """Give Σα, which is the sum of Z_t, the effects and any intercepts."""
    return prior.multiply(alpha[..., None], placement)[..., 0]


def _newton_change(problem: Problem, system: System, start: Mode, score: PerCell, hold_coef: bool) -> Mode:
    """Equation 2: solve Δα + W (X Δβ + Σ Δα) = e and λ Δβ − X′Δα = g, with e = score − α and g = X′α − λβ.

    The solve is for the change, so its rounding error vanishes as the steps do.
    """
    coef_residual = system.placement.total(inner(problem.design.matrix, start.alpha[..., None])[:, 0])
    coef_residual -= problem.ridge * start.beta
    alpha, beta = system.solve((score - start.alpha)[..., None], coef_residual[:, None], hold_coef)
    return Mode(alpha[..., 0], beta[:, 0])


def _step_length(loss: Callable[[Scalar], Scalar], like: PerCell) -> tuple[Scalar, Scalar]:
    """Halve a step from 1 until the loss is no higher than at 0. Give that size and its loss, with no derivative.

    The loop tries a size of 0 first, to learn the ceiling. So it holds the only copy of the loss that must be compiled.
    """
    rounding = jnp.finfo(like.dtype).eps ** 0.6
    finished = -1.0

    def attempt(state: Float[jax.Array, "4"]) -> Float[jax.Array, "4"]:
        size, ceiling, _, _ = state
        value = lax.stop_gradient(loss(size))
        ceiling = jnp.where(size == 0, value + rounding * (1 + jnp.abs(value)), ceiling)
        is_accepted = (value <= ceiling) | (size <= _SHORTEST_STEP)
        next_size = jnp.where(size == 0, 1.0, jnp.where(is_accepted, finished, size / 2))
        return jnp.stack([next_size, ceiling, size, value])

    _, _, size, value = lax.while_loop(lambda state: state[0] >= 0, attempt, varying_like(jnp.zeros(4), like))
    return size, value


def _drift(problem: Problem, system: System, at: PerCell, end: PerCell) -> Scalar:
    """Give the root-mean-square change in η.

    It is weighted by both ends, so a cell counts if the data inform either.
    """
    both = system.weights + problem.score_and_weight(end)[1]
    moments = system.placement.total(jnp.stack([jnp.sum(both * (end - at) ** 2), jnp.sum(both)]))
    return jnp.sqrt(lax.stop_gradient(moments[0] / moments[1]))


def iwls_step(
    problem: Problem, prior: Prior, start: Mode, at: PerCell | None, hold_coef: bool, placement: Placement
) -> Step:
    """Linearise the likelihood where η is `at`, which by default is that of `start`, and step towards the solution."""
    start_latent = latent(prior, start.alpha, placement)
    start_eta = problem.design.predictor(start.beta, start_latent)
    at = start_eta if at is None else at
    score, weights = problem.score_and_weight(at)
    system = build_system(prior, problem.design, weights, problem.ridge, problem.series, placement)
    change = _newton_change(problem, system, start, score + weights * (at - start_eta), hold_coef)
    latent_change = latent(prior, change.alpha, placement)
    eta_change = problem.design.matrix @ change.beta + latent_change

    def moved(size: Scalar) -> Mode:
        return Mode(start.alpha + size * change.alpha, start.beta + size * change.beta)

    def loss(size: Scalar) -> Scalar:
        eta = start_eta + size * eta_change
        fit = problem.log_density(eta)
        penalty = moved(size).alpha * (start_latent + size * latent_change) / 2
        # The `where` keeps XLA from handing these terms to a library that sums them far more slowly.
        total = placement.total(jnp.sum(jnp.where(problem.trials > 0, penalty - fit, penalty)))
        return total + problem.ridge * jnp.sum(moved(size).beta ** 2) / 2

    size, least = _step_length(loss, eta_change)
    return Step(
        system=system,
        newton=moved(1.0),
        mode=moved(size),
        eta=start_eta + size * eta_change,
        loss=least,
        drift=_drift(problem, system, at, start_eta + eta_change),
    )
