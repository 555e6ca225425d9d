"""What an effect's features leave out. The data say next to nothing of it, so it keeps its prior."""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
from jaxtyping import Float

from jbgp._base.arithmetic import smooth_root
from jbgp._base.types import Array, Pasts
from jbgp._kernels.process import Leftover, covariance_of_sums

Modes: TypeAlias = Callable[[Float[Array, " steps"], Pasts], Float[Array, "#rows #steps #pasts M"]]
"""Gives some functions of the past, at these steps and after these pasts."""


@dataclasses.dataclass(frozen=True)
class Omitted:
    """A sum of independent GPs, at some inputs and the first steps. It lives within one trace.

    It is Σ_bc over_steps[t, b] · over_past(t, past)[c] · scale[x, b, c] · G_bc(x), where each G_bc is a copy of the GP
    `over_inputs`.
    """

    over_inputs: Leftover
    over_steps: Float[Array, "#steps B"]
    over_past: Modes
    scale: Float[Array, "#rows B M"]

    @classmethod
    def lasting(cls, leftover: Leftover) -> "Omitted":
        """Give the case of one GP over the inputs, which is the same at every step and after every past."""
        return cls(leftover, jnp.ones((1, 1)), lambda *_: jnp.ones((1, 1, 1, 1)), jnp.ones((1, 1, 1)))

    def _modes(self, past: Pasts) -> Float[Array, "#rows #steps #pasts M"]:
        """Give the functions of the past at every step."""
        return self.over_past(jnp.arange(len(self.over_steps), dtype=self.over_steps.dtype), past)

    def by_mode(self, copies: Float[Array, "rows B M draws"]) -> Float[Array, " rows #steps M draws"]:
        """Give its coefficients of `over_past`, for these draws of the G_bc."""
        return jnp.einsum("tb,nbcj->ntcj", self.over_steps, self.scale[..., None] * copies)

    def one_by_one(self, normals: Float[Array, "B M draws"], past: Pasts) -> Float[Array, " rows #steps #pasts draws"]:
        """Turn standard normals into draws that are right for each input taken alone."""
        modes = self._modes(past)
        deviation = smooth_root(self.over_inputs.variance)[:, None, None]
        if len(self.over_steps) > normals.shape[-1]:
            return modes @ self.by_mode(deviation[..., None] * normals)
        # This order takes less memory, and keeps the compiler from drawing the normals again for each row.
        loading = self.over_steps[..., None] * (deviation * self.scale)[:, None]
        return modes @ jnp.einsum("ntbc,bcj->ntcj", loading, normals)

    def covariance(
        self, past: Pasts, directions: Float[Array, "rows steps pasts q"], groups: Float[Array, "g rows"]
    ) -> Float[Array, "g q g q"]:
        """Give the covariance of q sums of it over each group of rows, weighted by `directions`."""
        modes = jnp.sum(self._modes(past)[..., None] * directions[:, :, :, None], axis=2)
        over_steps = jnp.broadcast_to(self.over_steps, (directions.shape[1], self.over_steps.shape[1]))
        loading = self.scale[..., None] * jnp.einsum("tb,ntcq->nbcq", over_steps, modes)
        by_copy = loading.reshape(len(loading), -1, loading.shape[-1])
        return covariance_of_sums(self.over_inputs.covariance(), by_copy, groups)
