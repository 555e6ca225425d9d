"""Features that are a GP's covariances with some anchor cells, whitened: F = C P, where P P′ = K⁻¹.

C has a number for every cell and every anchor, so a derivative of C in each parameter would be most of an iteration's
work. But C is a product of three factors, each of which moves with its own parameters and changes C in proportion. So
a few sums over C give the derivatives in all the parameters at once.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float

from jbgp._base.arithmetic import squared_norm
from jbgp._base.precision import namespace, numerics
from jbgp._base.pytree import pytree
from jbgp._base.types import Array, CellColumns
from jbgp._solvers.design import sum_like
from jbgp._solvers.factored import Factored, Factors, Shift, each_draw_times
from jbgp._solvers.placement import Placement
from jbgp._solvers.sums import inner, sum_blocks, transposed


def past_correlations(
    pasts: Float[Array, "*cells _"], anchors: Float[Array, "R L"], rates: Float[Array, " L"]
) -> Float[Array, "*cells #R"]:
    """Give exp(−Σ rate (past − anchor)²), over the first L features. The loop over them compiles to a single pass."""
    xp = namespace(pasts, anchors, rates)
    by_feature = anchors.T if xp is not jnp else transposed(anchors)
    exponent = xp.zeros((*pasts.shape[:-1], 1))
    for feature, rate in enumerate(rates):
        exponent = exponent + rate * (pasts[..., feature, None] - by_feature[feature]) ** 2
    return xp.exp(-exponent)


def _unit_correlations(pasts: Float[Array, "n draws L"], anchors: Float[Array, "R L"]) -> Float[Array, "n draws R"]:
    """Give exp(−|past − anchor|²), with the square expanded so that one product does most of the work."""
    centre = lax.stop_gradient(anchors.mean(axis=0))  # About this, little cancels.
    pasts = pasts - centre
    anchors = anchors - centre
    return jnp.exp(2 * pasts @ anchors.T - squared_norm(anchors) - squared_norm(pasts)[..., None])


@jax.custom_jvp
def _along_paths(
    pasts: Float[Array, "n draws L"],
    anchors: Float[Array, "R L"],
    by_site: Float[Array, "n R"],
    by_draw: Float[Array, "draws R"],
) -> Float[Array, "n draws"]:
    """Give Σ exp(−|past − anchor|²) · by_site · by_draw, over the anchors."""
    return jnp.sum(_unit_correlations(pasts, anchors) * by_site[:, None] * by_draw, axis=-1)


def _change_along_paths(given: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
    """One product gives the sum and its slope in every feature. Autodiff would pass over all the terms for each."""
    pasts, anchors, by_site, by_draw = given
    of_pasts, of_anchors, of_sites, of_draws = changes
    correlations = _unit_correlations(pasts, anchors)
    terms = correlations * by_draw
    powers = by_site[..., None] * jnp.pad(anchors, [(0, 0), (1, 0)], constant_values=1.0)
    moments = terms @ powers
    change = jnp.zeros_like(moments[..., 0])
    if not isinstance(of_pasts, SymbolicZero):
        change += 2 * jnp.sum((moments[..., 1:] - moments[..., :1] * pasts) * of_pasts, axis=-1)
    if not isinstance(of_anchors, SymbolicZero):
        of_exponents = 2 * (pasts @ of_anchors.T - jnp.sum(anchors * of_anchors, axis=1))
        change += jnp.einsum("ndr,nr->nd", terms * of_exponents, by_site)
    if not isinstance(of_sites, SymbolicZero):
        change += jnp.einsum("ndr,nr->nd", terms, of_sites)
    if not isinstance(of_draws, SymbolicZero):
        change += jnp.einsum("ndr,nr->nd", correlations * of_draws, by_site)
    return moments[..., 0], change


_along_paths.defjvp(numerics()(_change_along_paths), symbolic_zeros=True)


def _reciprocal(factor: Float[Array, "a R"]) -> Float[Array, "a R"]:
    """Give 1 / factor, or 0 where the factor is so small that neither it nor its change can matter."""
    matters = jnp.abs(factor) > jnp.finfo(factor.dtype).eps ** 1.5
    return matters / jnp.where(matters, factor, 1.0)


@pytree
class Nystrom(Factored):
    """C[t, i, c, j] = inputs[i, j] · steps[t, j] · the correlation of that cell's past with anchor j's."""

    inputs: Float[Array, "n R"]
    steps: Float[Array, "T R"]
    rates: Float[Array, " L"]
    among: Float[Array, "R R"]  # K, the anchors' own covariance
    projection: Float[Array, "R R"]  # P
    past: Float[Array, "#T #n #C _"]
    anchor_pasts: Float[Array, "R L"]

    @property
    def rank(self) -> int:
        return len(self.projection)

    @property
    def covariances(self) -> Float[Array, "T n #C R"]:
        """C, formed whole."""
        of_pasts = past_correlations(self.past, self.anchor_pasts, self.rates)
        return self.inputs[:, None] * self.steps[:, None, None] * of_pasts

    def dense(self) -> Float[Array, "T n #C R"]:
        return self.covariances @ self.projection

    def times(self, coordinates: Float[Array, "R p"]) -> Float[Array, "T n #C p"]:
        return self.covariances @ (self.projection @ coordinates)

    def transposed_times(self, values: CellColumns) -> Float[Array, "R p"]:
        covariances = self.covariances
        return self.projection.T @ inner(covariances, sum_like(values, covariances))

    def times_draws(self, coordinates: Float[Array, "draws R"]) -> Float[Array, "draws n"]:
        by_anchor = coordinates @ self.projection.T
        if self.past.shape[2] < len(coordinates) or not len(self.rates):
            return each_draw_times(self.covariances[0], by_anchor)
        scale = jnp.sqrt(self.rates)
        pasts = self.past[0, ..., : len(scale)] * scale
        return _along_paths(pasts, self.anchor_pasts * scale, self.inputs * self.steps, by_anchor).T

    @property
    def factors(self) -> Factors:
        """P is not among them. A model depends on it only through P P′, so K stands for it."""
        return self.inputs, self.steps, self.rates, self.among

    def _expanded_squares(self) -> tuple[Float[Array, "T n #C L 3"], Float[Array, "L 3 R"]]:
        """Write each (past − anchor)² as the inner product of three terms of the cell and three of the anchor."""
        shape = len(self.steps), len(self.inputs), self.past.shape[2], len(self.rates)
        past = jnp.broadcast_to(self.past[..., : len(self.rates)], shape)
        anchors = self.anchor_pasts.T
        of_cells = jnp.stack([past**2, past, jnp.ones_like(past)], axis=-1)
        return of_cells, jnp.stack([jnp.ones_like(anchors), -2 * anchors, anchors**2], axis=1)

    def _slopes(self, weights: Float[Array, "T n #C #R"]) -> Factors:
        """Differentiate each anchor's Σ weights · C, a sum over the cells, in the inputs, the steps and the rates."""
        terms = weights * self.covariances
        of_cells, of_anchors = self._expanded_squares()
        moments = inner(of_cells.reshape(*terms.shape[:3], -1), terms).reshape(of_anchors.shape)
        in_inputs = sum_blocks(terms).sum(axis=1) * _reciprocal(self.inputs)
        in_steps = terms.sum(axis=(1, 2)) * _reciprocal(self.steps)
        return in_inputs, in_steps, -jnp.sum(moments * of_anchors, axis=1)

    def pull_back(self, gradient: Float[Array, "T n #C R"]) -> Factors:
        """With G for the gradient in F, that in C is G P′, and that in K is −½ K⁻¹ C′G P′."""
        in_covariances = gradient @ self.projection.T
        in_inputs, in_steps, in_rates = self._slopes(in_covariances)
        in_among = -self.projection @ (self.projection.T @ inner(self.covariances, in_covariances)) / 2
        return in_inputs, in_steps, in_rates.sum(axis=1), in_among

    def shift(self, alpha: CellColumns, placement: Placement) -> Shift:
        """C K⁻¹ C′α moves by dC w + C K⁻¹ (dC′α − dK w), where w = K⁻¹ C′α."""
        covariances = self.covariances
        w = (self.projection @ placement.total(self.transposed_times(alpha)))[:, 0]
        in_inputs, in_steps, in_rates = self._slopes(sum_like(alpha, covariances))

        def summary(moved: Nystrom) -> Factors:
            """This is linear in the factors, so its derivative is their changes with dC′α − dK w."""
            at_anchors = jnp.sum(in_inputs * moved.inputs, axis=0) + jnp.sum(in_steps * moved.steps, axis=0)
            at_anchors = placement.total(at_anchors + moved.rates @ in_rates) - moved.among @ w
            return moved.inputs, moved.steps, moved.rates, at_anchors

        def expand(changes: Factors) -> Float[Array, "T n #C p"]:
            inputs, steps, rates, at_anchors = changes
            solved = at_anchors @ self.projection @ self.projection.T
            by_site = inputs * _reciprocal(self.inputs)
            by_step = steps * _reciprocal(self.steps) * w + solved[:, None]
            of_cells, of_anchors = self._expanded_squares()
            moments = jnp.einsum("ticr,lkr->ticlk", covariances, of_anchors * w)
            by_rates = -jnp.sum(moments * of_cells, axis=-1) @ rates.T
            # The compiler copies C to transpose it here. Scaling C by w, which is known late, delays that copy until
            # it can reuse another array's memory.
            by_inputs = jnp.einsum("ticr,pir->ticp", covariances * w, by_site)
            return by_inputs + jnp.einsum("ticr,ptr->ticp", covariances, by_step) + by_rates

        return Shift(summary, expand)
