"""The surface over the inputs, the step and a few lags, with features that are products."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbgp._base.arithmetic import squared_norm
from jbgp._base.pytree import pytree
from jbgp._base.types import Array, Inputs, Pasts, PerCell, Sites, Values
from jbgp._data.cells import Locations
from jbgp._effects.feature_sets import Candidates, Factor, FeatureSet, rank_candidates
from jbgp._effects.interface import Read, VaryingBasis
from jbgp._effects.lag_modes import LagModes
from jbgp._effects.omitted import Omitted
from jbgp._effects.over_inputs import stored_basis
from jbgp._effects.parameters import Parameter
from jbgp._effects.surface import Surface, clocks
from jbgp._kernels.process import Basis, Leftover, Process
from jbgp._kernels.single_precision import with_rotated_projection
from jbgp._solvers.factored import Products
from jbgp._solvers.pivots import pivoted_cholesky

_MOST_STEP_PIVOTS = 1024


@pytree
class EvolvingBasis(VaryingBasis):
    """Each feature is the product of one of the inputs, one of the step and one of the past, as `feature_set` lists."""

    feature_set: FeatureSet
    inputs: Basis  # which holds the variance
    steps: Basis
    lags: LagModes

    @property
    def anchors(self) -> FeatureSet:
        return self.feature_set

    @property
    def rank(self) -> int:
        return self.feature_set.rank

    def factored(self, cells: Locations) -> Products:
        """Pick each product's three factors. The amplitudes go with the steps, so that the signs are constants."""
        of_inputs, of_steps, of_lags = self.feature_set.index.T
        return Products(
            steps=self.steps.features(clocks(cells.steps))[:, of_steps] * self.lags.amplitudes[of_lags],
            inputs=self.inputs.features(cells.inputs)[:, of_inputs],
            signs=self.lags.signs(cells.past),
            modes=jax.nn.one_hot(of_lags, len(self.lags.masks), dtype=cells.inputs.dtype),
        )

    def features(self, cells: Locations) -> Float[Array, "T n #C R"]:
        return self.factored(cells).dense()

    def _kept(self, inputs: Inputs) -> Float[Array, "rows q M"]:
        """Give the variance over the inputs that is kept beside each feature of the step and each of the lags."""
        shape = len(self.inputs.anchors), len(self.steps.anchors), len(self.lags.masks)
        is_kept = jnp.zeros(shape).at[tuple(self.feature_set.index.T)].set(1.0)
        return jnp.tensordot(self.inputs.features(inputs) ** 2, is_kept, 1)

    def whole_variance(self, inputs: Sites) -> Float[Array, " n"]:
        return self.inputs.process.diagonal(inputs)

    def omitted_variance(self, inputs: Inputs, steps: int, past: Pasts) -> Float[Array, "rows {steps} 1"]:
        of_steps = self.steps.features(clocks(jnp.arange(steps, dtype=inputs.dtype)))
        kept = self._kept(inputs) @ self.lags.amplitudes**2 @ of_steps.T**2
        return jnp.maximum(self.whole_variance(inputs)[:, None] - kept, 0.0)[..., None]

    def omitted(self, inputs: Inputs, steps: int) -> Omitted:
        """Describe what the products leave out, with the exact variance in every cell.

        What lies beyond the step's features, as a forecast does, is exact too. The small rest gets the inputs' whole
        correlation, and the lag modes that were kept are scaled up to stand for all of them.
        """
        eps = jnp.finfo(inputs.dtype).eps
        of_steps = self.steps.leftover(clocks(jnp.arange(steps, dtype=inputs.dtype)))
        factor, _, _ = pivoted_cholesky(of_steps.column, of_steps.variance, min(steps, _MOST_STEP_PIVOTS), eps**0.6)
        beyond = factor.T * jnp.sqrt((of_steps.variance + eps) / (squared_norm(factor.T) + eps))[:, None]

        process = self.inputs.process
        variance = process.diagonal(inputs)
        kept = jnp.pad(self._kept(inputs), [(0, 0), (0, beyond.shape[1]), (0, 0)])
        share_left = 1 / squared_norm(self.lags.amplitudes) - kept / (variance + eps)[:, None, None]
        return Omitted(
            over_inputs=Leftover(process, inputs, jnp.zeros((len(inputs), 0)), variance),
            over_steps=jnp.concatenate([of_steps.features, beyond], axis=1),
            over_past=lambda _, past: self.lags(past),
            scale=jnp.sqrt(jnp.maximum(share_left, eps)),
        )

    def stored(self) -> dict[str, Array | float]:
        """The factors' axes are stored too, so that a loaded model can be built again at other parameters."""
        feature_set = self.feature_set
        steps = self.steps
        return stored_basis(self.inputs) | {
            "axes": feature_set.inputs.axes,
            "step_theta": steps.process.theta,
            "step_anchors": steps.anchors,
            "step_projection": np.asarray(steps.projection),
            "step_axes": feature_set.steps.axes,
            "lag_masks": feature_set.masks,
            "lag_amplitudes": self.lags.amplitudes,
            "index": feature_set.index,
        }

    def with_float32_forms(self) -> "EvolvingBasis":
        return dataclasses.replace(
            self, inputs=with_rotated_projection(self.inputs), steps=with_rotated_projection(self.steps)
        )


class Evolving(Surface):
    """The surface of a model whose memory is its lags. Its features are products over the three."""

    replaces = ("persistent",)
    optional = ("lag_theta",), ("step_theta", "onset_theta")

    @property
    def over_past(self) -> Parameter:
        return Parameter(
            "lag_theta",
            labels=self.past.names,
            power=-1.0,
            knee=0.02,
            usual=1.0,
            strongest=20.0,
            when_weakest="",
            when_strongest="Z0 after a 0 is unrelated to Z0 after a 1. Read the memory effect, not the coefficient",
            scaled_by="persistent_variance",
        )

    def candidates(self, values: Values, cells: Locations, weights: PerCell, rank: int) -> Candidates:
        """Rank the features at slightly shorter ranges, so that the search can see whether they should shorten."""
        rougher = dict(values)
        for p in self.parameters[1:]:
            rougher[p.name] = (np.asarray(values[p.name]) ** (1 / p.power) + 0.1 * p.knee) ** p.power
        factors = self.process(rougher), self.over_steps(rougher)
        lag_theta = np.asarray(rougher.get("lag_theta", np.zeros(0)))
        return rank_candidates(*factors, lag_theta, cells.inputs, clocks(cells.steps), weights, rank)

    def adapt(
        self, values: Values, cells: Locations, weights: PerCell, ranks: Sequence[int], tolerance: float
    ) -> tuple[FeatureSet, float]:
        """Once the factors hold every site and step, higher ranks have the same candidates, so those are reused."""
        factor_rank = 0
        for rank in ranks:
            if factor_rank < max(weights.shape[:2]):
                candidates = self.candidates(values, cells, weights, rank)
                factor_rank = rank
            if candidates.missed(rank) <= tolerance:
                break
        return candidates.first(rank), candidates.missed(rank)

    def build(self, values: Values, anchors: FeatureSet) -> EvolvingBasis:
        """The chosen products stay as they are, and each factor is whitened at the new values."""
        return EvolvingBasis(
            feature_set=anchors,
            inputs=anchors.inputs.basis(self.process(values)),
            steps=anchors.steps.basis(self.over_steps(values)),
            lags=LagModes.of(anchors.masks, jnp.asarray(values.get("lag_theta", jnp.zeros(0)))),
        )

    def load(self, read: Read) -> EvolvingBasis:
        """A damaged index would silently pick other features, so it is checked against the factors' sizes."""
        inputs = self.load_basis(read)
        masks = read("lag_masks", "ML")
        index = read("index", "R3")
        process = Process(np.ones(()), read("step_theta", "2"), self.step_kernel, None)
        steps = Basis(process, read("step_anchors", "q2"), read("step_projection", "qq"))
        sizes = len(inputs.anchors), len(steps.anchors), len(masks)
        if (
            index.dtype.kind != "i"
            or index.shape[1] != 3
            or len(process.theta) != 2
            or np.any((index < 0) | (index >= np.array(sizes)))
        ):
            raise ValueError("its evolving surface names features that it lacks")
        factors = Factor(inputs.anchors, read("axes", "rr")), Factor(steps.anchors, read("step_axes", "qq"))
        return EvolvingBasis(
            FeatureSet(*factors, masks, index), inputs, steps, LagModes(masks, read("lag_amplitudes", "M"))
        )
