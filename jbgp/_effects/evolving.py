"""Z₀ as a GP over the inputs, the step and the past."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbgp._base.arithmetic import squared_norm
from jbgp._base.precision import namespace
from jbgp._base.pytree import pytree
from jbgp._base.types import Array, Inputs, PerCell, Values
from jbgp._data.cells import Locations
from jbgp._effects.feature_sets import Candidates, Factor, FeatureSet, rank_candidates
from jbgp._effects.interface import AdaptiveEffect, Read, Start, VaryingBasis
from jbgp._effects.lag_modes import LagModes
from jbgp._effects.omitted import Omitted
from jbgp._effects.over_inputs import OverInputs, stored_basis
from jbgp._effects.parameters import Parameter, gp_parameters
from jbgp._effects.score_tests import Residuals, ScoreTest, score_test_over_time
from jbgp._kernels.correlation import theta_powers
from jbgp._kernels.process import Basis, Leftover, Process
from jbgp._kernels.single_precision import with_rotated_projection
from jbgp._solvers.pivots import pivoted_cholesky
from jbgp._solvers.products import Products

_SHORTEST_RANGE = 0.5  # in steps
_MOST_STEP_PIVOTS = 1024


def _clocks(steps: Float[Array, " T"]) -> Float[Array, "T 2"]:
    """Give two times for each step: itself, and its reciprocal. Simulators often change most just after they start."""
    return namespace(steps).stack([steps, 1 / (1 + steps)], axis=1)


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
        return len(self.feature_set.index)

    def factored(self, cells: Locations) -> Products:
        """Pick each product's three factors. The amplitudes go with the steps, so that the signs are constants."""
        of_inputs, of_steps, of_lags = self.feature_set.index.T
        return Products(
            steps=self.steps.features(_clocks(cells.steps))[:, of_steps] * self.lags.amplitudes[of_lags],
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

    def omitted_variance(self, inputs: Inputs, steps: int) -> Float[Array, "rows {steps}"]:
        of_steps = self.steps.features(_clocks(jnp.arange(steps, dtype=inputs.dtype)))
        kept = self._kept(inputs) @ self.lags.amplitudes**2 @ of_steps.T**2
        return jnp.maximum(self.inputs.process.diagonal(inputs)[:, None] - kept, 0.0)

    def omitted(self, inputs: Inputs, steps: int) -> Omitted:
        """Describe what the products leave out, with the exact variance in every cell.

        What lies beyond the step's features, as a forecast does, is exact too. The small rest gets the inputs' whole
        correlation, and the lag modes that were kept are scaled up to stand for all of them.
        """
        eps = jnp.finfo(inputs.dtype).eps
        of_steps = self.steps.leftover(_clocks(jnp.arange(steps, dtype=inputs.dtype)))
        factor, _, _ = pivoted_cholesky(of_steps.column, of_steps.variance, min(steps, _MOST_STEP_PIVOTS), eps**0.6)
        beyond = factor.T * jnp.sqrt((of_steps.variance + eps) / (squared_norm(factor.T) + eps))[:, None]

        process = self.inputs.process
        variance = process.diagonal(inputs)
        kept = jnp.pad(self._kept(inputs), [(0, 0), (0, beyond.shape[1]), (0, 0)])
        share_left = 1 / squared_norm(self.lags.amplitudes) - kept / (variance + eps)[:, None, None]
        return Omitted(
            over_inputs=Leftover(process, inputs, jnp.zeros((len(inputs), 0)), variance),
            over_steps=jnp.concatenate([of_steps.features, beyond], axis=1),
            over_lags=self.lags,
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


class Evolving(OverInputs, AdaptiveEffect):
    """A surface that moves with the step and the past. Its θ for the step is in steps, so its limits follow T."""

    description = "a surface that evolves"
    replaces = ("persistent",)
    reads_past = True
    needs_priors = True
    optional = ("lag_theta",), ("step_theta", "onset_theta")
    parameter_cost = 2.0  # Beside so flexible a surface, a range can choose which noise to fit.
    resolution = 1e-4

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        variance, theta = gp_parameters("Z0", "the surface that evolves", "persistent_", self.kernel)
        roughness = theta_powers(self.kernel)[1]
        shrink = max(self.steps, 1) ** -roughness
        step = dataclasses.replace(
            theta,
            name="step_theta",
            per_input=False,
            knee=theta.knee * shrink,
            weakest=theta.weakest * shrink,
            usual=100 * shrink,
            strongest=_SHORTEST_RANGE**-roughness,
            when_weakest="",
            when_strongest="Z0 is drawn anew at each step, so it cannot forecast. Record the series more often",
        )
        onset = dataclasses.replace(
            theta,
            name="onset_theta",
            per_input=False,
            strongest=1e3,
            when_weakest="",
            when_strongest="the first steps of Z0 are unrelated to each other. Check initial=",
        )
        lags = Parameter(
            "lag_theta",
            labels=self.past_names,
            power=-1.0,
            knee=0.02,
            usual=1.0,
            strongest=20.0,
            when_weakest="",
            when_strongest="Z0 after a 0 is unrelated to Z0 after a 1. Read the memory effect, not the coefficient",
            scaled_by=variance.name,
        )
        return (
            dataclasses.replace(variance, usual=5.0, pull=1.0),
            dataclasses.replace(theta, usual=2.0, pull=1.0, pulled_with=step.name),
            step,
            onset,
            *([lags] if self.past_names else []),
        )

    def check_steps(self, steps: int) -> None:
        if steps == 1:
            raise ValueError("evolving=True needs at least 2 steps, but Y has T=1. Use evolving=False.")

    def start(self, residuals: Residuals) -> Start:
        """Guess from the residuals' products between different steps, which is where such a surface shows.

        Memory that the mean lacks looks there like a rough surface. So the other starts are smooth ones, whatever
        the score test likes best, and leave more of the memory to the surface.
        """
        tested, tested_step_theta, rest = score_test_over_time(residuals)
        smooth = ScoreTest(evidence=0.0, variance=1.0, theta=2.0 * residuals.sites.shape[1])
        units, _ = theta_powers(self.kernel)

        def guess(halvings: float) -> Values:
            over_inputs = self.guess(smooth if halvings else tested, halvings)
            squared_range = 4.0 * self.steps**2 * 2.0**-halvings if halvings else tested_step_theta
            lag_theta = 3.0 if halvings else 10.0
            return over_inputs | {
                "step_theta": squared_range ** (units / 2),
                "onset_theta": 2.0,
                "lag_theta": lag_theta,
            }

        return Start(tested.evidence, guess, rest, decisive=False)

    def starts_in_place_of(self, transient: Process) -> list[Values]:
        """The one start has Z_t's variance and ranges, and a range of about two steps."""
        own = {"persistent_variance": transient.variance, "persistent_theta": transient.theta}
        return [own | {"step_theta": 2.0 ** theta_powers(self.kernel)[0], "onset_theta": 2.0, "lag_theta": 10.0}]

    def _over_steps(self, values: Values) -> Process:
        """Give the GP over the two clocks, whose variance is 1."""
        theta = namespace(values).stack([values["step_theta"], values["onset_theta"]])
        return Process(np.ones(()), theta, self.kernel, None)

    def candidates(self, values: Values, cells: Locations, weights: PerCell, rank: int) -> Candidates:
        """Rank the features at slightly shorter ranges, so that the search can see whether they should shorten."""
        rougher = dict(values)
        for p in self.parameters[1:]:
            rougher[p.name] = (np.asarray(values[p.name]) ** (1 / p.power) + 0.1 * p.knee) ** p.power
        factors = self.process(rougher), self._over_steps(rougher)
        lag_theta = np.asarray(rougher.get("lag_theta", np.zeros(0)))
        return rank_candidates(*factors, lag_theta, cells.inputs, _clocks(cells.steps), weights, rank)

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
            steps=anchors.steps.basis(self._over_steps(values)),
            lags=LagModes.of(anchors.masks, jnp.asarray(values.get("lag_theta", jnp.zeros(0)))),
        )

    def load(self, read: Read) -> EvolvingBasis:
        """A damaged index would silently pick other features, so it is checked against the factors' sizes."""
        inputs = self.load_basis(read)
        masks = read("lag_masks", "ML")
        index = read("index", "R3")
        process = Process(np.ones(()), read("step_theta", "2"), self.kernel, None)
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
