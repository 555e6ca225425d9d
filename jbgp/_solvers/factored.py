"""The effects' features F in forms that can be multiplied, and so differentiated, without forming F."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jbgp._base.pytree import pytree
from jbgp._base.types import Array, CellColumns
from jbgp._solvers.placement import Placement
from jbgp._solvers.sums import sum_blocks

Factors: TypeAlias = tuple[Array, ...]


class Shift(NamedTuple):
    """How some latent values move as their prior does, in two parts.

    The derivative of `summary(prior)` is taken in one coordinate at a time. `expand` then turns all those derivatives,
    which are stacked along a first axis, into those of the latent values, along a last axis.
    """

    summary: Callable[[Any], Any]
    expand: Callable[[Any], Array]

    @classmethod
    def direct(cls, latent: Callable[[Any], Array]) -> "Shift":
        """Give the case in which the latent values themselves are quick to differentiate."""
        return cls(latent, lambda changes: jnp.moveaxis(changes, 0, -1))


class Factored(abc.ABC):
    """F as a product of factors. Subclasses are pytrees."""

    @property
    @abc.abstractmethod
    def rank(self) -> int:
        """R, the number of features."""

    @abc.abstractmethod
    def dense(self) -> Float[Array, "T n #C R"]:
        """Form F whole."""

    @abc.abstractmethod
    def times(self, coordinates: Float[Array, "R p"]) -> Float[Array, "T n #C p"]:
        """Multiply coordinates by F."""

    @abc.abstractmethod
    def transposed_times(self, values: CellColumns) -> Float[Array, "R p"]:
        """Multiply values at the cells by F′."""

    @abc.abstractmethod
    def times_draws(self, coordinates: Float[Array, "draws R"]) -> Float[Array, "draws n"]:
        """Give F v at a single step, where each draw has its own v. The slots hold a past for each draw, or one."""

    @property
    @abc.abstractmethod
    def factors(self) -> Factors:
        """The small arrays through which the covariance parameters act."""

    @abc.abstractmethod
    def pull_back(self, gradient: Float[Array, "T n #C R"]) -> Factors:
        """Turn a gradient in F into one in the `factors`."""

    def shift(self, alpha: CellColumns, placement: Placement) -> Shift:
        """Say how F F′α moves with the factors."""
        return Shift.direct(lambda moved: moved.times(placement.total(moved.transposed_times(alpha)))[..., 0])


def each_draw_times(features: Float[Array, " n #draws R"], v: Float[Array, "draws R"]) -> Float[Array, "draws n"]:
    """Multiply each draw's coordinates by its own features, or by those that all the draws share."""
    if features.shape[1] > 1:
        return jnp.sum(features * v, axis=-1).T
    # Without the barrier, the compiler works the features out inside a transposition, one number at a time.
    return (lax.optimization_barrier(features[:, 0]) @ v.T).T


@pytree
class Products(Factored):
    """F[t, i, c, j] = steps[t, j] · inputs[i, j] · signs[t, i, c, m], where m is the mode that `modes[j]` marks.

    The signs and the modes are constants.
    """

    steps: Float[Array, "T R"]
    inputs: Float[Array, "n R"]
    signs: Float[Array, "#T #n #C M"]
    modes: Float[Array, "R M"]

    @property
    def rank(self) -> int:
        return len(self.modes)

    def _signs(self) -> Float[Array, "#T #n #C R"]:
        """Give each feature the signs of its own mode."""
        return sum((self.signs[..., m, None] * mode for m, mode in enumerate(self.modes.T)), jnp.zeros(()))

    def dense(self) -> Float[Array, "T n #C R"]:
        return self.steps[:, None, None] * self.inputs[:, None] * self._signs()

    def times(self, coordinates: Float[Array, "R p"]) -> Float[Array, "T n #C p"]:
        """The features of one mode are summed before they meet the slots."""
        by_step = self.steps[:, None, None] * self.modes.T[:, None] * coordinates.T
        return self.signs @ jnp.einsum("tmpj,ij->timp", by_step, self.inputs)

    def transposed_times(self, values: CellColumns) -> Float[Array, "R p"]:
        by_mode = jnp.sum(self.signs[..., None] * values[:, :, :, None], axis=2)
        by_step = jnp.einsum("timp,ij->tmpj", by_mode, self.inputs) * self.steps[:, None, None]
        return jnp.sum(sum_blocks(by_step) * self.modes.T[:, None], axis=0).T

    def times_draws(self, coordinates: Float[Array, "draws R"]) -> Float[Array, "draws n"]:
        by_mode = jnp.einsum("jr,rm,nr->njm", coordinates * self.steps, self.modes, self.inputs)
        return jnp.sum(by_mode * self.signs[0], axis=-1).T

    @property
    def factors(self) -> Factors:
        return self.steps, self.inputs

    def pull_back(self, gradient: Float[Array, "T n #C R"]) -> Factors:
        signed = jnp.sum(gradient * self._signs(), axis=2)
        steps = (jnp.ones((len(signed), 1, len(self.inputs))) @ (signed * self.inputs))[:, 0]
        inputs = sum_blocks(signed * self.steps[:, None])
        return steps, inputs
