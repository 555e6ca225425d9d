"""What an effect's features leave out. The data say next to nothing of it, so it keeps its prior."""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jbgp._base.arithmetic import smooth_root
from jbgp._base.types import Array, Pasts, Scalar
from jbgp._kernels.process import Leftover

_NEAR_PAST = 1e-2  # Pasts that are nearer to each other than this count as one.

Modes: TypeAlias = Callable[[Float[Array, " steps"], Pasts], Float[Array, "#rows #steps #pasts M"]]
"""Gives some functions of the past, at these steps and after these pasts."""


@dataclasses.dataclass(frozen=True)
class Omitted:
    """A sum of independent GPs, at some inputs and the first steps. It lives within one trace.

    It is Σ_bc over_steps[t, b] · over_past(t, past)[c] · scale[x, b, c] · G_bc(x), where each G_bc is a copy of the GP
    `over_inputs`. If `over_past` `is_costly`, it is smooth in the past, and paths interpolate it.
    """

    over_inputs: Leftover
    over_steps: Float[Array, "#steps B"]
    over_past: Modes
    scale: Float[Array, "#rows B M"]
    is_costly: bool = False

    @classmethod
    def lasting(cls, leftover: Leftover) -> "Omitted":
        """Give the case of one GP over the inputs, which is the same at every step and after every past."""
        return cls(leftover, jnp.ones((1, 1)), lambda *_: jnp.ones((1, 1, 1, 1)), jnp.ones((1, 1, 1)))

    def _modes(self, past: Pasts) -> Float[Array, "#rows #steps #pasts M"]:
        """Give the functions of the past at every step."""
        return self.over_past(jnp.arange(len(self.over_steps), dtype=self.over_steps.dtype), past)

    def along_paths(
        self, step: Scalar, past: Float[Array, "paths rows L"], references: Float[Array, "few rows L"]
    ) -> Float[Array, "#paths #rows M"]:
        """Give the functions of the past at one step, for many paths at each input.

        Costly ones are found after the `references`, which are the pasts of a few of those paths. The others weigh
        them by their inverse distance (Shepard, 1968), which is smooth, and exact at each reference.
        """

        def after(own: Float[Array, "some rows L"]) -> Float[Array, "#some #rows M"]:
            return self.over_past(jnp.reshape(step, 1), own.swapaxes(0, 1)[:, None])[:, 0].swapaxes(0, 1)

        if self.is_costly and len(references) == 1:
            return after(references)
        if not self.is_costly or len(past) <= len(references):
            return after(past)
        # With the paths along the last axis, the compiler takes several of them at once.
        by_feature = lax.optimization_barrier(past.transpose(2, 1, 0))
        squares = jnp.full((past.shape[1], len(references), len(past)), _NEAR_PAST**2)
        for own, of_references in zip(by_feature, references.transpose(2, 1, 0), strict=True):
            squares += (own[:, None] - of_references[..., None]) ** 2
        values = after(references).transpose(1, 2, 0)
        sums = jnp.concatenate([values, jnp.ones_like(values[:, :1])], axis=1) @ (1 / squares**2)
        return (sums[:, :-1] / sums[:, -1:]).transpose(2, 0, 1)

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

    def weights_of_copies(
        self, past: Pasts, directions: Float[Array, "rows steps pasts q"]
    ) -> Float[Array, "rows copies q"]:
        """Give the weight of each G_bc at each row, in q sums of it that are weighted by `directions`."""
        modes = jnp.sum(self._modes(past)[..., None] * directions[:, :, :, None], axis=2)
        over_steps = jnp.broadcast_to(self.over_steps, (directions.shape[1], self.over_steps.shape[1]))
        loading = self.scale[..., None] * jnp.einsum("tb,ntcq->nbcq", over_steps, modes)
        return loading.reshape(len(loading), -1, loading.shape[-1])
