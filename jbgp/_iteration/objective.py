"""One iteration of a fit: an IWLS step, then the REML or Laplace objective with its derivatives."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbgp._base.pytree import pytree
from jbgp._base.types import Anchors, Array, CellColumns, PerCell, Scalar
from jbgp._data.cells import Locations
from jbgp._effects.family import Family
from jbgp._effects.field import Field
from jbgp._iteration import derivatives
from jbgp._iteration.approximation import Approximation, approximate
from jbgp._iteration.ensemble import typical_variance
from jbgp._iteration.iwls import Mode, Problem, Step, iwls_step
from jbgp._iteration.skew import posterior_mean
from jbgp._kernels.likelihood import log_probability
from jbgp._solvers.placement import SPLIT, WHOLE, Placement

_LARGEST_EXTRAPOLATION = 3.0


@pytree
class WarmStart:
    """The mode at one point, and the derivative of its logits in the coordinates that are not idle."""

    mode: Mode
    logit: Float[Array, "T n C"]
    jacobian: Float[Array, "T n C p"]


@pytree
class Objective:
    """To be minimised over the point: the covariance parameters' coordinates ψ, then β for Laplace."""

    value: Scalar
    gradient: Float[Array, " p"]
    information: Float[Array, "p p"]
    drift: Scalar
    log_likelihood: Scalar
    misclassified: Scalar  # how many responses the mode puts on the wrong side of 1/2
    held_out: Scalar  # the approximate leave-one-site-out log score
    variance: Scalar  # the `typical_variance` of a logit, for a fit under priors


def _expected_logit(warm: WarmStart, move: Float[Array, " p"]) -> PerCell:
    """Equation 14: η₀ = η + J move. Its error is of second order, so one IWLS step for each point is enough."""
    return warm.logit + jnp.clip(warm.jacobian @ move, -_LARGEST_EXTRAPOLATION, _LARGEST_EXTRAPOLATION)


def _value(step: Step, at: PerCell, slope: PerCell, hold_coef: bool) -> Scalar:
    """Equation 7: f = −ℓ + ½ α′Σα + ½ D. D was factored at the logits `at`, and its slope moves it to the mode."""
    correction = step.system.placement.total(jnp.sum(slope * (step.logit - at)))
    return step.loss + step.system.log_determinant(hold_coef) / 2 + correction


def _laplace_gradient(
    problem: Problem, step: Step, partial: Float[Array, " _"], jacobian: CellColumns, slope: PerCell
) -> Float[Array, " p"]:
    """Equation 12: (∂f/∂ψ, −X′(y − Np)) + J′ ½ ∂D/∂η. Where β is integrated out, the point has no part for it."""
    score = problem.successes - problem.trials * jax.nn.sigmoid(step.logit)
    in_coef = -jnp.einsum("ticm,tic->m", problem.design, score)
    return jnp.concatenate([partial, in_coef])[: jacobian.shape[-1]] + jnp.einsum("ticp,tic->p", jacobian, slope)


def _misclassified(problem: Problem, step: Step) -> Scalar:
    wrong = jnp.where(step.logit > 0, problem.trials - problem.successes, problem.successes)
    return step.system.placement.total(wrong.sum())


def _held_out_score(problem: Problem, step: Step, leverage: Float[Array, "T n"]) -> Scalar:
    """Without its own data a site's logit has the variance V = h / ((1 − h) w), and the mean η − ᾱV."""
    leverage = jnp.clip(leverage, 0.0, 1 - 1e-9)
    variance = (leverage / ((1 - leverage) * step.system.site_weights))[..., None]
    mean = step.logit - step.mode.alpha.sum(axis=2, keepdims=True) * variance
    score = log_probability(problem.successes, problem.trials, mean / jnp.sqrt(1 + jnp.pi / 8 * variance))
    return step.system.placement.total(score.sum())


def _evaluate(
    problem: Problem,
    cells: Locations,
    anchors: Anchors,
    point: Float[Array, " p"],
    move: Float[Array, " p"],
    warm: WarmStart,
    family: Family,
    laplace: bool,
    placement: Placement,
) -> tuple[Objective, WarmStart, Approximation]:
    dimension = cells.inputs.shape[1]
    *groups, beta = jnp.split(point, np.cumsum(family.counts(dimension)))
    groups = groups[bool(idle := family.idle(dimension)) :]

    def field_at(groups: Sequence[Array]) -> Field:
        return family.field(family.decode(jnp.concatenate([point[:idle], *groups]), dimension), cells.inputs, anchors)

    field, at = field_at(groups), _expected_logit(warm, move[idle:])
    start = Mode(warm.mode.alpha, beta) if laplace else warm.mode
    step = iwls_step(problem, field.prior(cells), start, at, hold_coef=laplace, placement=placement)

    in_prior, leverage = derivatives.gradient_in_prior(step, hold_coef=laplace)
    gradient, shift = derivatives.through_kernels(lambda groups: field_at(groups).prior(cells), groups, step, in_prior)
    count = len(gradient)
    if laplace:
        shift = jnp.concatenate([shift, problem.design], axis=-1)
    jacobian = derivatives.mode_jacobian(problem, step.system, shift, hold_coef=laplace)
    variance = derivatives.logit_variance(step.system, leverage, hold_coef=laplace)
    slope = derivatives.log_determinant_slope(step.system, at, variance)
    if laplace or family.under_priors:
        gradient = _laplace_gradient(problem, step, gradient, jacobian, slope)
    centre = posterior_mean(step, at, variance, hold_coef=laplace) if family.under_priors else step.mode

    ridge = problem.ridge * (jnp.arange(len(point)) >= idle + count)
    information = derivatives.average_information(step.system, shift, jacobian, count)
    objective = Objective(
        value=_value(step, at, slope, hold_coef=laplace) + problem.ridge * jnp.sum(step.mode.beta**2) / 2,
        gradient=jnp.pad(placement.total(gradient), (idle, 0)) + ridge * point,
        information=jnp.pad(information, (idle, 0)) + jnp.diag(ridge),
        drift=step.drift,
        log_likelihood=-_value(step, at, slope, hold_coef=True),
        misclassified=_misclassified(problem, step),
        held_out=_held_out_score(problem, step, leverage),
        variance=typical_variance(variance, problem.trials, placement) if family.under_priors else jnp.ones(()),
    )
    return objective, WarmStart(step.mode, step.logit, jacobian), approximate(field, step.system, centre)


@functools.partial(
    jax.jit, static_argnames=("family", "laplace", "placement"), donate_argnames="buffer", keep_unused=True
)
def evaluate(
    problem: Problem,
    cells: Locations,
    anchors: Anchors,
    point: Float[Array, " p"],
    move: Float[Array, " p"],
    warm: WarmStart,
    buffer: Float[Array, "T r r"],
    *,
    family: Family,
    laplace: bool,
    placement: Placement,
) -> tuple[Objective, WarmStart, Approximation]:
    """Evaluate at `point`, which lies `move` away from where `warm` was computed.

    For PQL the gradient is REML's at the current working response and weights; its zero, at the mode, is
    the paper's fixed point. The value is the restricted Laplace likelihood, which ranks rival fixed points.
    The new `reduction` takes over the memory of `buffer`.
    """
    warm_spec = WarmStart(Mode(alpha=SPLIT, beta=WHOLE), logit=SPLIT, jacobian=SPLIT)
    problem_spec = Problem(successes=SPLIT, trials=SPLIT, design=SPLIT, ridge=WHOLE, series=WHOLE)
    result_spec = Approximation(WHOLE, weights=SPLIT, reduction=SPLIT, coupling=SPLIT, shared=WHOLE, root=WHOLE)
    return placement.shard(
        functools.partial(_evaluate, family=family, laplace=laplace, placement=placement),
        inputs=(problem_spec, Locations(WHOLE, steps=SPLIT, lags=SPLIT), WHOLE, WHOLE, WHOLE, warm_spec),
        outputs=(WHOLE, warm_spec, result_spec),
    )(problem, cells, anchors, point, move, warm)
