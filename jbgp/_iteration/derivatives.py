"""The derivatives of one iteration. They all reuse the IWLS step's factorisation.

A gradient here is one device's share, which the caller sums over the devices.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jbgp._base.arithmetic import squared_norm
from jbgp._base.meshes import varying_like
from jbgp._base.types import Array, CellColumns, PerCell, Scalar
from jbgp._iteration.iwls import Mode, Problem, Step
from jbgp._response.interface import derivative
from jbgp._solvers.design import sum_like
from jbgp._solvers.prior import Prior, PriorParts
from jbgp._solvers.sums import inner, sum_blocks
from jbgp._solvers.system import System


def _gradient_in_series_variance(system: System, alpha: PerCell, root: Float[Array, "k _"]) -> Scalar | None:
    """Equation 19: give ∂f/∂τ² = ½ (tr(I − A⁻¹) / τ² − tr(L H⁻¹ L′) / τ⁴ − |B′α|²), if there are intercepts."""
    variance = system.prior.series_variance
    total = system.placement.total
    if variance is None or system.intercepts is None or system.slopes is None:
        return None
    trace = (system.intercepts.explained - jnp.sum((system.slopes @ root) ** 2) / variance) / variance
    return (trace - jnp.sum(total(sum_blocks(alpha)) ** 2)) / (2 * total(1.0))


def _in_covariance(step: Step, hold_coef: bool) -> tuple[Any, Float[Array, "T n"]]:
    """Give 2 ∂f/∂K, and the diagonal of Q − G H⁻¹ G′."""
    system = step.system
    coupled = system.coupling @ system.free_root(hold_coef)
    by_site = step.newton.alpha.sum(axis=2, keepdims=True)
    vectors = [coupled, by_site, *([system.intercepts.coupled] if system.intercepts else [])]
    gradient, diagonal = system.blocks.derivative(jnp.concatenate(vectors, axis=2))
    return gradient, diagonal - squared_norm(coupled)


def site_leverage(step: Step, hold_coef: bool) -> Float[Array, "T n"]:
    """Give each site's leverage, h = 1 − diag(Q − G H⁻¹ G′) / w."""
    system = step.system
    _, diagonal = _in_covariance(step, hold_coef)
    leverage = 1 - diagonal / system.site_weights
    if system.intercepts is None:
        return leverage
    return leverage + system.site_weights * system.intercepts.site_variance


def gradient_in_prior(prior: Prior, step: Step, hold_coef: bool) -> PriorParts:
    """Equation 8: give the gradient in the prior, at fixed weights. With G_t = Q_t Ū_t and ᾱ = E′α,

    ∂f/∂K = ½ Σ_t (Q_t − G_t H⁻¹ G_t′ − ᾱ_t ᾱ_t′)
    ∂f/∂F = (s G + W Ũ) H⁻¹[:, v] − α v′
    """
    system = step.system
    alpha = step.newton.alpha[..., None]
    root = system.free_root(hold_coef)
    with_v = root @ root[: prior.rank].T
    features = sum_like(system.coupling[:, :, None], prior.features) @ with_v
    if prior.features.shape[2] > 1:
        of_deviations = system.weights[..., None] * system.deviations.times(with_v)
        features = system.shares[..., None] * features + of_deviations
    features -= sum_like(alpha, prior.features) * prior.coordinates(alpha, system.placement)[:, 0]
    series = _gradient_in_series_variance(system, step.newton.alpha, root)
    halved = jax.tree.map(lambda leaf: leaf / 2, _in_covariance(step, hold_coef)[0])
    return prior.gradient(halved, features, series, omitted=system.weights / 2)


def gradient_in_parameters(
    prior_at: Callable[[Sequence[Array]], Prior], groups: Sequence[Array], prior: Prior, step: Step, hold_coef: bool
) -> tuple[Float[Array, " p"], CellColumns]:
    """Equation 9: give ∂f/∂ψ = ⟨∂f/∂K, ∂K/∂ψ⟩ + ⟨∂f/∂F, ∂F/∂ψ⟩, and the shift of η at fixed α, δ = (∂Σ/∂ψ) α.

    `prior` is `prior_at(groups)`. Each component's group of coordinates is differentiated apart, which skips the
    derivatives known to be zero. The coordinates go in turn, so that only one ∂K/∂ψ is held.
    """
    alpha = step.newton.alpha
    gradient = gradient_in_prior(prior, step, hold_coef)
    shift = prior.shift(alpha[..., None], step.system.placement)

    def of_group(index: int) -> Any:
        def read(moved: Float[Array, " j"]) -> tuple[Scalar, Any]:
            own = prior_at([*groups[:index], moved, *groups[index + 1 :]])
            return sum(jax.tree.leaves(jax.tree.map(jnp.vdot, own.parts, gradient))), shift.summary(own)

        _, derivative = jax.linearize(read, groups[index])
        return lax.map(derivative, varying_like(jnp.eye(len(groups[index])), groups[index]))

    slopes, summaries = jax.tree.map(lambda *parts: jnp.concatenate(parts), *map(of_group, range(len(groups))))
    return slopes, jnp.broadcast_to(shift.expand(summaries), (*alpha.shape, len(slopes)))


def gradient_in_size(
    problem_at: Callable[[Array], Problem], coordinate: Float[Array, "1"], step: Step, variance: PerCell
) -> tuple[Scalar, PerCell]:
    """Equation 25: give ∂f/∂s = −∂ℓ/∂s + ½ Σ Var(η) ∂W/∂s at fixed η, and δ = −(∂score/∂s) / W.

    Here s is the coordinate of a negative binomial's size. A variational fit has the first term alone.
    """

    def terms(own: Array) -> tuple[Scalar, PerCell]:
        problem = problem_at(own)
        score, weights = problem.score_and_weight(step.eta)
        of_weights = variance * weights / 2 if problem.variance is None else 0.0
        return jnp.sum(jnp.where(problem.trials > 0, of_weights - problem.log_density(step.eta), 0.0)), score

    _, (slope, change_of_score) = jax.jvp(terms, (coordinate,), (jnp.ones_like(coordinate),))
    weights = step.system.weights
    has_weight = weights > jnp.finfo(weights.dtype).eps ** 2
    return slope, -change_of_score * has_weight / jnp.where(has_weight, weights, 1.0)


def mode_jacobian(system: System, shift: CellColumns, hold_coef: bool) -> CellColumns:
    """Equation 10: give the mode's derivative, J = δ + X Δβ + Σ Δα = −Δα / W, where Δα solves for e = −Wδ and g = 0.

    It is 0 in a cell without weight, where nothing reads it.
    """
    weights = system.weights[..., None]
    no_coef_residual = jnp.zeros((len(system.root) - system.prior.rank, shift.shape[-1]))
    alpha, _ = system.solve(weights * shift, no_coef_residual, hold_coef)
    has_weight = weights > jnp.finfo(shift.dtype).eps ** 2
    return alpha * (has_weight / jnp.where(has_weight, weights, 1.0))


def jacobian_in_coef(system: System) -> CellColumns:
    """Give the mode's derivative in β, which needs no solve: J = (G / w + Ũ) Δu, with Δβ = I and Δv = −H_vv⁻¹ H_vβ."""
    rank = system.prior.rank
    root = system.free_root(hold_coef=True)
    shared = jnp.eye(len(root))[:, rank:] - root @ (root.T @ system.precision[:, rank:])
    by_site = ((system.coupling @ shared if rank else system.coupling) / system.site_weights[..., None])[:, :, None]
    return by_site + system.deviations.times(shared) if system.weights.shape[2] > 1 else by_site


def eta_variance(system: System, leverage: Float[Array, "T n"], hold_coef: bool) -> PerCell:
    """Give Var(η) in each cell.

    It is h / w, plus 2 (G / w) H⁻¹ Ũ′ + Ũ H⁻¹ Ũ′ where the unknowns' design differs between slots.
    """
    variance = (leverage / system.site_weights)[..., None]
    intercepts = system.intercepts
    if intercepts is not None:
        variance += intercepts.cell_variance - intercepts.site_variance[..., None]
    coefficients_differ = system.weights.shape[2] > 1 and not hold_coef
    if system.prior.features.shape[2] > 1 or intercepts is not None or coefficients_differ:
        root = system.free_root(hold_coef)
        variance += system.deviations.added_variance(system.coupling @ root / system.site_weights[..., None], root)
    return jnp.broadcast_to(variance, system.weights.shape)


def log_determinant_slope(problem: Problem, at: PerCell, variance: PerCell) -> PerCell:
    """Equation 11: give ½ ∂D/∂η = ½ W′ Var(η), where W′ is the weights' derivative in η."""
    weight_slope = derivative(lambda eta: problem.response.score_and_weight(problem.totals, problem.trials, eta)[1])
    return weight_slope(at) * variance / 2


def posterior_mean(problem: Problem, step: Step, at: PerCell, variance: PerCell, hold_coef: bool) -> Mode:
    """Equation 16: move the mode towards the posterior's mean, by solving the IWLS system for e = −½ W′ V / a(V).

    Where one outcome is rare, the mean lies further out than the mode. Without the response's attenuation a, this is
    the first term of its expansion in V = Var(η). With it, a large V moves the mean only as its root does.
    """
    pull = -log_determinant_slope(problem, at, variance) / problem.response.attenuation(variance)
    alpha, beta = step.system.solve(pull[..., None], jnp.zeros_like(step.mode.beta)[:, None], hold_coef)
    return Mode(step.mode.alpha + alpha[..., 0], step.mode.beta + beta[:, 0])


def average_information(system: System, shift: CellColumns, jacobian: CellColumns) -> Float[Array, "p p"]:
    """Equation 13: give the average information among the coordinates ψ, which is ½ δ′WJ made symmetric."""
    product = inner(shift, system.weights[..., None] * jacobian)
    return system.placement.total(product + product.T) / 4


def information_in_coef(system: System) -> Float[Array, "m m"]:
    """Give X′WJ + λI, which is the precision of β with v integrated out."""
    rank = system.prior.rank
    root = system.free_root(hold_coef=True)
    explained = root.T @ system.precision[:, rank:]
    return system.precision[rank:, rank:] - explained.T @ explained
