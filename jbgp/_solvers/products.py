"""Features that are products of one factor for the step, one for the site and one for the past."""

import jax.numpy as jnp
from jaxtyping import Float

from jbgp._base.pytree import pytree
from jbgp._base.types import Array, CellColumns
from jbgp._solvers.sums import sum_blocks


@pytree
class Products:
    """F[t, i, c, j] = steps[t, j] · inputs[i, j] · signs[t, i, c, m], where m is the mode that `modes[j]` marks.

    Products with F, and so their derivatives, never form it. The signs and the modes are constants.
    """

    steps: Float[Array, "T R"]
    inputs: Float[Array, "n R"]
    signs: Float[Array, "#T #n #C M"]
    modes: Float[Array, "R M"]

    def _signs(self) -> Float[Array, "#T #n #C R"]:
        """Give each feature the signs of its own mode."""
        return sum((self.signs[..., m, None] * mode for m, mode in enumerate(self.modes.T)), jnp.zeros(()))

    def dense(self) -> Float[Array, "T n #C R"]:
        """Form F whole."""
        return self.steps[:, None, None] * self.inputs[:, None] * self._signs()

    def times(self, coordinates: Float[Array, "R p"]) -> Float[Array, "T n #C p"]:
        """Multiply coordinates by F. The features of one mode are summed before they meet the slots."""
        by_step = self.steps[:, None, None] * self.modes.T[:, None] * coordinates.T
        return self.signs @ jnp.einsum("tmpj,ij->timp", by_step, self.inputs)

    def transposed_times(self, values: CellColumns) -> Float[Array, "R p"]:
        """Multiply values at the cells by F′."""
        by_mode = jnp.sum(self.signs[..., None] * values[:, :, :, None], axis=2)
        by_step = jnp.einsum("timp,ij->tmpj", by_mode, self.inputs) * self.steps[:, None, None]
        return jnp.sum(sum_blocks(by_step) * self.modes.T[:, None], axis=0).T

    def pull_back(self, gradient: Float[Array, "T n #C R"]) -> "Products":
        """Turn a gradient in F into one in the factors."""
        signed = jnp.sum(gradient * self._signs(), axis=2)
        steps = (jnp.ones((len(signed), 1, len(self.inputs))) @ (signed * self.inputs))[:, 0]
        inputs = sum_blocks(signed * self.steps[:, None])
        return Products(steps, inputs, jnp.zeros_like(self.signs), jnp.zeros_like(self.modes))
