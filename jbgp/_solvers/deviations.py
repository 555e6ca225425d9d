"""Ũ, the deviations of each slot's design from the weighted mean at its site."""

import jax.numpy as jnp
from jaxtyping import Float

from jbgp._base.arithmetic import squared_norm
from jbgp._base.pytree import pytree
from jbgp._base.types import Array, CellColumns, PerCell, SiteColumns
from jbgp._solvers.sums import inner, sum_blocks


@pytree
class Deviations:
    """Ũ as an operator. Only its last j columns are held, since the others are 0."""

    centred: Float[Array, "T n C j"]

    def times(self, shared: Float[Array, "k p"]) -> CellColumns:
        """Multiply changes in u by Ũ."""
        return self.centred @ shared[-self.centred.shape[-1] :]

    def add_transposed(self, start: Float[Array, "k p"], values: CellColumns) -> Float[Array, "k p"]:
        """Add Ũ′ values to `start`."""
        return jnp.asarray(start).at[-self.centred.shape[-1] :].add(inner(self.centred, values))

    def add_gram(self, start: Float[Array, "k k"], weights: PerCell) -> Float[Array, "k k"]:
        """Add Ũ′WŨ to `start`."""
        gram = inner(self.centred, weights[..., None] * self.centred)
        return jnp.asarray(start).at[-len(gram) :, -len(gram) :].add(gram)

    def added_variance(self, by_site: Float[Array, "T n free"], root: Float[Array, "k free"]) -> PerCell:
        """Give |by_site + Ũ root|² − |by_site|²: how much more variance u gives a cell than its site's mean."""
        own = self.times(root)
        return jnp.sum((2 * by_site[:, :, None] + own) * own, axis=-1)


@pytree
class SeriesDeviations(Deviations):
    """Those of U − B L, which are Ũ − B L + L̄. Formed whole, they would have all k columns in every cell.

    So each method expands its product, and handles the three parts apart.
    """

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
        """The square is expanded into the parts of the site, of the series and of the cell, and their products."""
        of_site = by_site + self.mean @ root
        of_series = self.slopes @ root
        last_rows = root[-self.centred.shape[-1] :]
        squares = (squared_norm(of_site) - squared_norm(by_site))[..., None] + squared_norm(of_series)
        site_by_series = jnp.einsum("tif,icf->tic", of_site, of_series)
        with_centred = 2 * ((of_site @ last_rows.T)[:, :, None] - of_series @ last_rows.T)
        with_centred += self.centred @ (last_rows @ last_rows.T)
        return squares - 2 * site_by_series + jnp.sum(self.centred * with_centred, axis=-1)
