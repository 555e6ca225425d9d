"""Ũ: how the design of the shared unknowns differs between the slots of a site."""

import jax.numpy as jnp
from jaxtyping import Float

from jbgp._base.pytree import pytree
from jbgp._base.types import Array, CellColumns, PerCell, SiteColumns
from jbgp._kernels.process import squared_norm
from jbgp._solvers.sums import inner, sum_blocks


@pytree
class Within:
    """The last j columns of Ũ. The others are 0."""

    centred: Float[Array, "T n C j"]

    def times(self, shared: Float[Array, "k p"]) -> CellColumns:
        return self.centred @ shared[-self.centred.shape[-1] :]

    def add_transposed(self, start: Float[Array, "k p"], values: CellColumns) -> Float[Array, "k p"]:
        """start + Ũ′ values."""
        return jnp.asarray(start).at[-self.centred.shape[-1] :].add(inner(self.centred, values))

    def add_gram(self, start: Float[Array, "k k"], weights: PerCell) -> Float[Array, "k k"]:
        """start + Ũ′WŨ."""
        gram = inner(self.centred, weights[..., None] * self.centred)
        return jnp.asarray(start).at[-len(gram) :, -len(gram) :].add(gram)

    def added_variance(self, by_site: Float[Array, "T n free"], root: Float[Array, "k free"]) -> PerCell:
        """|by_site + Ũ root|² − |by_site|²."""
        within = self.times(root)
        return jnp.sum((2 * by_site[:, :, None] + within) * within, axis=-1)


@pytree
class WithinSeries(Within):
    """Ũ − B L + L̄, which is that of U − B L. Formed whole, it would have all k columns in every cell."""

    slopes: Float[Array, "n C k"]  # L
    mean: SiteColumns  # L̄

    def times(self, shared: Float[Array, "k p"]) -> CellColumns:
        return super().times(shared) - self.slopes @ shared + (self.mean @ shared)[:, :, None]

    def add_transposed(self, start: Float[Array, "k p"], values: CellColumns) -> Float[Array, "k p"]:
        start += jnp.einsum("tik,tip->kp", self.mean, values.sum(axis=2))
        return super().add_transposed(start, values) - jnp.einsum("ick,icp->kp", self.slopes, sum_blocks(values))

    def add_gram(self, start: Float[Array, "k k"], weights: PerCell) -> Float[Array, "k k"]:
        cross = jnp.einsum("icj,ick->jk", sum_blocks(weights[..., None] * self.centred), self.slopes)
        cross = jnp.pad(cross, [(len(start) - len(cross), 0), (0, 0)])
        start += jnp.einsum("ick,icl->kl", self.slopes, sum_blocks(weights)[..., None] * self.slopes) - cross - cross.T
        start -= jnp.einsum("tik,til->kl", self.mean, weights.sum(axis=2)[..., None] * self.mean)
        return super().add_gram(start, weights)

    def added_variance(self, by_site: Float[Array, "T n free"], root: Float[Array, "k free"]) -> PerCell:
        site = by_site + self.mean @ root
        series = self.slopes @ root
        last = root[-self.centred.shape[-1] :]
        apart = (squared_norm(site) - squared_norm(by_site))[..., None] + squared_norm(series)
        partner = 2 * ((site @ last.T)[:, :, None] - series @ last.T) + self.centred @ (last @ last.T)
        return apart - 2 * jnp.einsum("tif,icf->tic", site, series) + jnp.sum(self.centred * partner, axis=-1)
