"""One iteration of a fit: an IWLS step, then the REML or Laplace objective with its derivatives."""

import dataclasses
import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Float

from jbgp._base.precision import namespace
from jbgp._base.pytree import pytree
from jbgp._base.types import Anchors, Array, CellColumns, Flag, PerCell, Scalar, Values
from jbgp._data.cells import Locations
from jbgp._effects.family import Family
from jbgp._effects.field import Field
from jbgp._effects.priors import Priors
from jbgp._iteration import derivatives
from jbgp._iteration.approximation import Approximation, approximate
from jbgp._iteration.ensemble import typical_variance
from jbgp._iteration.iwls import Mode, Problem, Step
from jbgp._iteration.variational import Estimate, Sweeps, bound, sweep, sweep_while, whole_drift, whole_variance
from jbgp._solvers.placement import SPLIT, WHOLE, Placement
from jbgp._solvers.prior import Prior
from jbgp._solvers.sums import inner

_LARGEST_EXTRAPOLATION = 3.0

_SETTLED_SHARE = 0.2  # of a point's first drift
_MOST_SWEEPS = 9  # at one point


@pytree
class WarmStart(Estimate):
    """The mode at one point, and the derivative of its η in the coordinates that are not idle."""

    jacobian: Float[Array, "T n C p"]
    leverage: Float[Array, "T n"]

    @classmethod
    def at(cls, start: Estimate, size: int) -> "WarmStart":
        """Start from a mode whose derivative in so many coordinates is not known yet."""
        xp = namespace(start)
        shape = start.eta.shape
        return cls(start.mode, start.eta, start.variance, xp.zeros((*shape, size)), xp.zeros(shape[:2]))


@pytree
class Objective:
    """What the search minimises, near one point. That holds the covariance's coordinates ψ, and for Laplace then β."""

    value: Scalar
    gradient: Float[Array, " p"]
    information: Float[Array, "p p"]
    drift: Scalar
    log_likelihood: Scalar
    variance: Scalar | None  # the `typical_variance` of η, for a fit under priors

    def penalised(self, priors: Priors | None, point: Float[Array, " p"]) -> "Objective":
        """Add the priors' penalty, with its slope and curvature."""
        if priors is None:
            return self
        xp = namespace(self, priors, point)
        count = len(priors.free)
        value, slope, curvature = (xp.pad(part, (0, len(point) - count)) for part in priors.penalty(point[:count]))
        return dataclasses.replace(
            self,
            value=xp.asarray(self.value + value.sum()),
            gradient=self.gradient + slope,
            information=self.information + xp.diag(curvature),
        )


def _expected_eta(warm: WarmStart, move: Float[Array, " p"]) -> PerCell:
    """Equation 14: predict η₀ = η + J move. Its error is of second order, so one IWLS step for each point is enough."""
    return warm.eta + jnp.clip(warm.jacobian @ move, -_LARGEST_EXTRAPOLATION, _LARGEST_EXTRAPOLATION)


def _is_unsettled(last: Sweeps) -> Flag:
    """Say whether a variational estimate needs more sweeps. One alone would leave it far from its fixed point."""
    return (last.done < _MOST_SWEEPS) & (last.drift > _SETTLED_SHARE * last.first_drift)


def _value(step: Step, at: PerCell, slope: PerCell, hold_coef: bool) -> Scalar:
    """Equation 7: give f = −ℓ + ½ α′Σα + ½ D. D was factored where η was `at`, and its slope moves it to the mode."""
    correction = step.system.placement.total(jnp.sum(slope * (step.eta - at)))
    return step.loss + step.system.log_determinant(hold_coef) / 2 + correction


def _laplace_gradient(
    problem: Problem, step: Step, partial: Float[Array, " _"], jacobian: CellColumns, slope: PerCell
) -> Float[Array, " p"]:
    """Equation 12: give (∂f/∂ψ, −X′ score) + J′ ½ ∂D/∂η. Where β is integrated out, the point has no part for it."""
    score, _ = problem.score_and_weight(step.eta)
    in_coef = -inner(problem.design.matrix, score[..., None])[:, 0]
    at_fixed_weights = jnp.concatenate([partial, in_coef])[: jacobian.shape[-1]]
    return at_fixed_weights + inner(jacobian, slope[..., None])[:, 0]


def iterate(
    problem: Problem,
    cells: Locations,
    anchors: Anchors,
    point: Float[Array, " p"],
    move: Float[Array, " p"],
    warm: WarmStart,
    family: Family,
    laplace: bool,
    placement: Placement,
    is_settled: bool = False,
) -> tuple[Objective, WarmStart, Approximation]:
    """Evaluate at `point`, which lies `move` away from where `warm` was computed.

    For PQL the gradient is REML's at the current working response and weights; its zero, at the mode, is
    the paper's fixed point. The value is the restricted Laplace likelihood, which ranks rival fixed points.

    A variational iteration can be differentiated only if `warm` `is_settled`, which means at its fixed point.
    """
    dimension = cells.inputs.shape[1]
    *groups, beta = jnp.split(point, np.cumsum(family.counts(dimension)))
    idle = family.idle(dimension)
    groups = groups[1:] if idle else groups

    def values_at(groups: Sequence[Array]) -> Values:
        return family.decode(jnp.concatenate([point[:idle], *groups]), dimension)

    def field_at(groups: Sequence[Array]) -> Field:
        return family.field(values_at(groups), cells.inputs, anchors)

    def prior_at(groups: Sequence[Array]) -> Prior:
        return field_at(groups).prior(cells, with_omitted=family.variational)

    problem = problem.given(values_at(groups))
    field = field_at(groups)
    prior = field.prior(cells, with_omitted=family.variational)
    mode = Mode(warm.mode.alpha, beta) if laplace else warm.mode
    start = Estimate(mode, _expected_eta(warm, move[idle:]), warm.variance)
    if family.variational and not is_settled:
        _, swept = sweep_while(_is_unsettled, problem, prior, start, laplace, placement)
    else:
        swept = sweep(problem, prior, start, laplace, placement)
    start, step, leverage, variance = swept
    at = start.eta
    problem = problem.averaged(start.variance)
    gradient, shift = derivatives.gradient_in_parameters(prior_at, groups, prior, step, hold_coef=laplace)
    if family.dispersion is not None:
        in_size, pull = derivatives.gradient_in_size(
            lambda own: problem.given(values_at([*groups[:-1], own])), groups[-1], step, variance
        )
        gradient = jnp.asarray(gradient).at[-1].set(in_size)
        shift = jnp.asarray(shift).at[..., -1].set(pull)
    jacobian = derivatives.mode_jacobian(step.system, shift, hold_coef=laplace)
    information = derivatives.average_information(step.system, shift, jacobian)
    if family.dispersion is not None:  # The size pulls on the mode as a shift would, but does not itself move η.
        jacobian = jnp.asarray(jacobian).at[..., -1].add(-shift[..., -1])
    if laplace:
        jacobian = jnp.concatenate([jacobian, derivatives.jacobian_in_coef(step.system)], axis=-1)
        information = block_diag(information, derivatives.information_in_coef(step.system))
    slope = derivatives.log_determinant_slope(problem, at, variance)
    if laplace or family.restricted_laplace:
        gradient = _laplace_gradient(problem, step, gradient, jacobian, slope)
    centre = step.mode
    if family.restricted_laplace:
        centre = derivatives.posterior_mean(problem, step, at, variance, hold_coef=laplace)

    if start.variance is None:
        value = functools.partial(_value, step, at, slope)
        drift = step.drift
    else:
        value = functools.partial(bound, problem, step, variance)
        drift = whole_drift(step, start.variance, whole_variance(problem, step.system, variance))
    ridge = problem.ridge * (np.arange(len(point)) >= len(point) - len(beta))
    objective = Objective(
        value=value(hold_coef=laplace),
        gradient=jnp.pad(placement.total(gradient), (idle, 0)) + ridge * point,
        information=jnp.pad(information, (idle, 0)),
        drift=drift,
        log_likelihood=problem.ridge * jnp.sum(step.mode.beta**2) / 2 - value(hold_coef=True),
        variance=typical_variance(variance, problem.trials, placement) if family.restricted_laplace else None,
    )
    warm = WarmStart(step.mode, step.eta, start.variance, jacobian, leverage)
    return objective, warm, approximate(field, step.system, centre)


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
    """Run `iterate` with the steps shared between devices.

    If `buffer` is donated, the new `reduction` takes it over.
    """
    warm_spec = WarmStart(Mode(alpha=SPLIT, beta=WHOLE), eta=SPLIT, variance=SPLIT, jacobian=SPLIT, leverage=SPLIT)
    problem_spec = Problem(SPLIT, trials=SPLIT, design=SPLIT, ridge=WHOLE, series=WHOLE, response=SPLIT)
    result_spec = Approximation(WHOLE, weights=SPLIT, reduction=SPLIT, coupling=SPLIT, shared=WHOLE, root=WHOLE)
    return placement.shard(
        functools.partial(iterate, family=family, laplace=laplace, placement=placement),
        inputs=(problem_spec, Locations(WHOLE, steps=SPLIT, past=SPLIT), WHOLE, WHOLE, WHOLE, warm_spec),
        outputs=(WHOLE, warm_spec, result_spec),
    )(problem, cells, anchors, point, move, warm)
