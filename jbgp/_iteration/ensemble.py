"""What a fit keeps of the nodes at which it averages over the covariance parameters."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jbgp._base.precision import has_tracer, namespace
from jbgp._base.pytree import pytree
from jbgp._base.subsets import golden_sequence
from jbgp._base.types import Array, PerCell, Scalar, Values
from jbgp._effects.field import Field
from jbgp._iteration.approximation import Approximation
from jbgp._kernels.process import Basis
from jbgp._solvers.placement import Placement


def typical_variance(variance: PerCell, trials: PerCell, placement: Placement) -> Scalar:
    """Give the geometric mean of Var(η) over the cells that have data."""
    seen = trials > 0
    logs = jnp.log(jnp.where(seen, jnp.maximum(variance, jnp.finfo(variance.dtype).eps), 1.0))
    return jnp.exp(placement.total(logs.sum()) / placement.total(seen.sum()))


@pytree
class Node:
    """The fit at one value of the covariance parameters: all of its mean, and of its covariance only that of β."""

    values: dict[str, Float[Array, "..."]]  # on scaled inputs
    field: Field
    weights: Float[Array, "T r"]
    shared: Float[Array, " k"]
    beta_covariance: Float[Array, "m m"]

    @classmethod
    def of(cls, values: Values, fit: Approximation) -> "Node":
        """Keep the mean of a fit at these values, and the covariance of its coefficients."""
        arrays = {name: namespace(value).asarray(value) for name, value in values.items()}
        return cls(arrays, fit.field, fit.weights, fit.shared, fit.beta_covariance)

    def with_float32_forms(self) -> "Node":
        """Add what it needs to survive rounding to float32."""
        return dataclasses.replace(self, field=self.field.with_float32_forms())

    def in_shapes_of(self, centre: Approximation) -> "Node":
        """Do to a concrete node what `Approximation.in_usual_shapes` has done to the `centre`."""
        field = self.field.padded()
        shared = self.field.pad_shared(self.shared)
        if centre.field.is_low_rank:
            return dataclasses.replace(self, field=field, shared=shared)
        own = field.transient
        anchors = np.resize(own.anchors, centre.field.transient.anchors.shape)
        weights = np.zeros_like(centre.weights)
        if centre.field.each_step == "gp":
            weights[:, : len(own.anchors)] = self.weights
        basis = Basis(own.process, anchors, None)
        field = dataclasses.replace(field, transient=basis, each_step=centre.field.each_step)
        return dataclasses.replace(self, field=field, shared=shared, weights=weights)


@pytree
class Ensemble:
    """Equation 21: η is node j's mean, with probability shares[j], plus √widening times the centre's error.

    So it holds no block of its own, and costs little more to store or to predict from than the fit at the centre.
    """

    nodes: Any  # a `Node` whose leaves have a leading axis
    shares: Float[Array, " J"]
    widening: Scalar

    @classmethod
    def of(cls, nodes: Sequence[Node], shares: Float[Array, " J"], widening: Scalar) -> "Ensemble":
        """Stack concrete nodes."""
        return cls(jax.tree.map(lambda *leaves: np.stack(leaves), *nodes), shares, widening)

    def apart(self) -> list[Node]:
        """Unstack the nodes."""
        return [jax.tree.map(lambda leaf, j=j: leaf[j, ...], self.nodes) for j in range(len(self.shares))]

    def with_float32_forms(self) -> "Ensemble":
        """Add what each node needs to survive rounding to float32."""
        if has_tracer(self):
            return dataclasses.replace(self, nodes=jax.vmap(Node.with_float32_forms)(self.nodes))
        return Ensemble.of([node.with_float32_forms() for node in self.apart()], self.shares, self.widening)

    def in_shapes_of(self, centre: Approximation) -> "Ensemble":
        """Give every concrete node the shapes of the `centre`."""
        return Ensemble.of([node.in_shapes_of(centre) for node in self.apart()], self.shares, self.widening)

    def average(self, values: Float[Array, "*cells J"]) -> tuple[Float[Array, "*cells"], Float[Array, "*cells J"]]:
        """Average over the nodes along the last axis, and give a root of the covariance along it too."""
        mean = values @ self.shares
        return mean, (values - mean[..., None]) * self.shares**0.5

    def beta_moments(self) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
        """Give the coefficients' mean, and their covariance: that within the nodes plus that between them."""
        within = self.nodes.beta_covariance.T @ self.shares
        mean, root = self.average(self.nodes.shared[:, -len(within) :].T)
        return mean, within + root @ root.T

    @property
    def series_variance(self) -> Scalar:
        """The variance of a new series' intercept."""
        return namespace(self).asarray(self.nodes.field.series_variance @ self.shares)

    def allot(self, count: int, start: Scalar = 0.5) -> Int[Array, " {count}"]:
        """Give each of so many draws a node. Any stretch of them has each node about as often as its share."""
        return jnp.sum(golden_sequence(count, start)[:, None] >= jnp.cumsum(self.shares)[:-1], axis=1)
