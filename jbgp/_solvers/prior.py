"""The prior of the latent values at the training sites: Z_t in every block, and Z₀ across them."""

import dataclasses
from collections.abc import Mapping

import jax.numpy as jnp

from jbgp._base.pytree import Array, pytree
from jbgp._kernels.correlation import Kernel
from jbgp._kernels.process import Basis, Process
from jbgp._solvers.dense import Dense
from jbgp._solvers.interface import Covariance
from jbgp._solvers.low_rank import LowRank
from jbgp._solvers.placement import Placement, sum_blocks
from jbgp._solvers.whitening import whitened_basis


@dataclasses.dataclass(frozen=True)
class Family:
    """The choices that shape the prior."""

    kernel: Kernel
    orthogonal_to: str | None
    nugget: bool
    persistent: bool

    def sizes(self, dimension: int) -> dict[str, int | None]:
        """The covariance parameters in order, each with its length; None marks a scalar."""
        return (
            {"variance": None, "theta": dimension}
            | ({"nugget": None} if self.nugget else {})
            | ({"persistent_variance": None, "persistent_theta": dimension} if self.persistent else {})
        )

    def unpack(self, vector: Array, dimension: int) -> dict[str, Array]:
        """Name the parts of a vector that starts with the covariance parameters."""
        parts, start = {}, 0
        for name, size in self.sizes(dimension).items():
            parts[name] = vector[start] if size is None else vector[start : start + size]
            start += size or 1
        return parts

    def processes(self, parameters: Mapping[str, Array]) -> list[Process]:
        """Z_t, then Z₀ if there is one."""
        return [
            Process(parameters[f"{p}variance"], parameters[f"{p}theta"], self.kernel, self.orthogonal_to)
            for p in ("", "persistent_")[: 1 + self.persistent]
        ]


@pytree
class Field:
    """The prior at any input: the bases of Z_t and of Z₀, and the nugget."""

    transient: Basis
    persistent: Basis | None
    nugget: Array

    def persistent_part(self, inputs: Array) -> tuple[Array, Array]:
        """Z₀'s whitened features (n, r₀), and the variance that they leave out."""
        if self.persistent is None:
            return jnp.zeros((len(inputs), 0)), jnp.zeros(len(inputs))
        features = self.persistent.features(inputs)
        return features, self.persistent.leftover(inputs, features)


@pytree
class Prior:
    """Z_t ~ N(0, covariance), and Z₀ = persistent @ v with v standard normal."""

    covariance: Covariance
    persistent: Array

    def multiply(self, vectors: Array, placement: Placement) -> Array:
        """The covariance of Z_t + Z₀, over all blocks, times vectors (T, n, k)."""
        product = self.covariance.multiply(vectors)
        if self.persistent.shape[1] == 0:
            return product
        return product + self.persistent @ placement.total(self.persistent.T @ sum_blocks(vectors))


def build_field(
    family: Family, parameters: Mapping[str, Array], sites: Array, anchors: tuple[Array, ...] | None
) -> Field:
    """`anchors` holds one set of inputs for each process; None asks for the dense solver."""
    transient, *others = family.processes(parameters)
    return Field(
        Basis(transient, sites, None) if anchors is None else whitened_basis(transient, anchors[0]),
        whitened_basis(others[0], sites if anchors is None else anchors[1]) if others else None,
        parameters.get("nugget", jnp.zeros(())),
    )


def build_prior(field: Field, sites: Array) -> Prior:
    """At low rank, what Z₀'s features leave out joins the blocks' diagonal, so variances stay exact."""
    persistent, leftover = field.persistent_part(sites)
    features = field.transient.features(sites)
    if field.transient.projection is None:
        return Prior(Dense(features + field.nugget * jnp.eye(len(sites))), persistent)
    diagonal = field.transient.leftover(sites, features) + leftover + field.nugget
    return Prior(LowRank(features, diagonal), persistent)
