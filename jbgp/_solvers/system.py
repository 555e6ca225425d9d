"""The linear system of one IWLS step. Eliminating the blocks, and then any intercepts, leaves the precision of u."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jbgp._base.pytree import pytree, static
from jbgp._base.types import Array, CellColumns, PerCell, Scalar
from jbgp._data.terms import Design
from jbgp._solvers.absent import Absent
from jbgp._solvers.design import SharedDesign, sum_by_slot
from jbgp._solvers.deviations import Deviations, SeriesDeviations
from jbgp._solvers.factors import inverse_root
from jbgp._solvers.intercepts import Intercepts, coupled_intercepts, independent_intercepts
from jbgp._solvers.interface import Blocks
from jbgp._solvers.placement import Placement
from jbgp._solvers.prior import Prior
from jbgp._solvers.sums import inner, sum_blocks


@pytree
class System:
    """The factored system. With intercepts, U stands for U − B L throughout.

    Its methods take `hold_coef`, which means that β is given, so that the unknowns u are v alone.
    """

    prior: Prior
    blocks: Blocks  # Q_t
    weights: Float[Array, "T n C"]  # W
    site_weights: Float[Array, "T n"]  # w
    deviations: Deviations  # Ũ
    coupling: Float[Array, "T n k"]  # Q_t Ū_t
    precision: Float[Array, "k k"]  # H
    root: Float[Array, "k k"]  # upper triangular, with root @ root.T = H⁻¹
    intercepts: Intercepts | None
    slopes: Float[Array, "n C k"] | None  # L; the intercepts' mean moves by −L Δu
    placement: Placement = static()

    @property
    def shares(self) -> PerCell:
        """Each slot's share of its site's weight, s = W / w."""
        return self.weights / self.site_weights[..., None]

    def free_root(self, hold_coef: bool) -> Float[Array, "k _"]:
        """Give a root of the covariance of u. With β held, that is the first R columns of the triangular root."""
        return self.root[:, : self.prior.rank] if hold_coef else self.root

    def log_determinant(self, hold_coef: bool) -> Scalar:
        """Equation 6: give D = Σ_t log |I + w_t K| + log |A| + log |H|."""
        shared = jnp.diagonal(self.free_root(hold_coef))
        blocks = self.placement.total(self.blocks.log_determinant.sum())
        return blocks - 2 * jnp.sum(jnp.log(shared)) + (self.intercepts.log_determinant if self.intercepts else 0.0)

    def _less_intercepts(self, residual: CellColumns, intercepts: Intercepts) -> CellColumns:
        """Give e − W B Δb, where Δb is the step that the intercepts take at fixed u."""
        by_site = residual.sum(axis=2)
        taken = by_site - self.blocks.solve(by_site / self.site_weights[..., None])
        left = sum_blocks(residual) - jnp.einsum("tic,tip->icp", self.shares, taken)
        return residual - self.weights[..., None] * intercepts.times(self.placement.total(left))

    def solve(
        self, residual: CellColumns, coef_residual: Float[Array, "m p"], hold_coef: bool
    ) -> tuple[CellColumns, Float[Array, "m p"]]:
        """Equation 5: give Δα and Δβ for p right-hand sides (e, g), with ē = E′e.

        H Δu = Σ_t (Q_t Ū_t)′ ē_t / w_t + Ũ′e + (0, g)
        Δᾱ_t = Q_t (ē_t / w_t − Ū_t Δu)
        Δα = e − s ē − W Ũ Δu + s Δᾱ
        """
        rank = self.prior.rank
        has_slots = residual.shape[2] > 1
        site_weights = self.site_weights[..., None]

        right = inner(self.coupling, residual.sum(axis=2) / site_weights)
        if has_slots:
            right = self.deviations.add_transposed(right, residual)
        right = self.placement.total(right).at[rank:].add(coef_residual)
        root = self.free_root(hold_coef)
        shared = root @ (root.T @ right)

        if self.intercepts is not None:
            residual = self._less_intercepts(residual, self.intercepts)
        by_site = residual.sum(axis=2)
        alpha = (self.blocks.solve(by_site / site_weights) - self.coupling @ shared)[:, :, None]
        if has_slots:
            shares = self.shares[..., None]
            centred = residual - shares * by_site[:, :, None]
            alpha = centred - self.weights[..., None] * self.deviations.times(shared) + shares * alpha
        return alpha, shared[rank:]


def _net_of_intercepts(
    by_site: Float[Array, "T n k"], centred: Float[Array, "T n C j"], shares: PerCell, slopes: Float[Array, "n C k"]
) -> tuple[Float[Array, "T n k"], Deviations]:
    """Equation 18: give Ū and Ũ for U − B L, where L = τ² A⁻¹ B′P U. H then gains L′L / τ²."""
    mean = jnp.einsum("tic,ick->tik", shares, slopes)
    return by_site - mean, SeriesDeviations(centred, slopes, mean)


def build_system(
    prior: Prior,
    design: Design,
    weights: PerCell,
    ridge: Scalar,
    series: Int[Array, "rows replicates"] | None,
    placement: Placement,
) -> System:
    """Equation 4: factor Q_t = (K + w_t⁻¹)⁻¹ for each block, and then H = diag(I, λI) + Σ_t Ū_t′ Q_t Ū_t + Ũ′WŨ."""
    # A floor stands in for zero weight: a missing cell then has a huge noise variance, and no influence.
    site_weights = jnp.maximum(weights.sum(axis=2), jnp.finfo(weights.dtype).eps ** 2)
    shares = weights / site_weights[..., None]
    own = jnp.diag(jnp.concatenate([jnp.ones(prior.rank), jnp.full(design.matrix.shape[-1], ridge)]))
    by_site, centred = SharedDesign(prior.features, design).centre(shares)
    blocks = prior.covariance.factor(site_weights, placement)
    deviations = Deviations(centred)
    intercepts = None
    slopes = None
    variance = prior.series_variance
    if variance is not None and series is not None:
        if isinstance(prior.covariance, Absent):
            intercepts = independent_intercepts(variance, weights, shares, placement)
        else:
            intercepts = coupled_intercepts(variance, series.ravel(), weights, site_weights, blocks, placement)
        slopes = intercepts.times(placement.total(sum_by_slot(shares, blocks.solve(by_site), weights, centred)))
        by_site, deviations = _net_of_intercepts(by_site, centred, shares, slopes)
        own += inner(slopes, slopes) / variance
    coupling = lax.optimization_barrier(blocks.solve(by_site))  # Otherwise the compiler forms it once for each use.
    precision: Array = inner(by_site, coupling)
    if weights.shape[2] > 1:
        precision = deviations.add_gram(precision, weights)
    precision = placement.total(precision) + own
    return System(
        prior=prior,
        blocks=blocks,
        weights=weights,
        site_weights=site_weights,
        deviations=deviations,
        coupling=coupling,
        precision=precision,
        root=inverse_root(precision),
        intercepts=intercepts,
        slopes=slopes,
        placement=placement,
    )
