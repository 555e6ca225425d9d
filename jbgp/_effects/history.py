"""The surface over a past whose features are continuous. Its own features rest on anchors among the training cells."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbgp._base.arithmetic import smooth_root, squared_norm
from jbgp._base.precision import namespace
from jbgp._base.pytree import pytree
from jbgp._base.types import Array, Inputs, Pasts, PerCell, Sites, Values
from jbgp._data.cells import Locations
from jbgp._effects.anchor_cells import AnchorCells, CellCandidates, CellProcess
from jbgp._effects.interface import TOLERATED_LOSS, Read, Start, VaryingBasis
from jbgp._effects.omitted import Omitted
from jbgp._effects.parameters import Parameter, gp_parameters
from jbgp._effects.score_tests import Residuals
from jbgp._effects.surface import Surface, clocks
from jbgp._kernels.correlation import Kernel, PowerExponential
from jbgp._kernels.process import Leftover, Process, jitter
from jbgp._solvers.factors import inverse_root
from jbgp._solvers.nystrom import Nystrom
from jbgp._solvers.pivots import pivoted_cholesky

_JITTER = 1e-5  # as a share of the variance; so much lets the projection survive rounding to float32
_STEP_PIVOTS = 64
_PULL = 0.5  # of the priors on the ranges of the step and the past


def _among(process: CellProcess, anchors: AnchorCells) -> Float[Array, "R R"]:
    """Give the anchors' own covariance, with its jitter."""
    return process.among(anchors) + jitter(process.inputs, anchors.rank, _JITTER) * jnp.eye(anchors.rank)


@pytree
class HistoryBasis(VaryingBasis):
    """The features are the covariances with the anchors, whitened by the `projection`."""

    process: CellProcess
    cells: AnchorCells
    projection: Float[Array, "R R"]

    @property
    def anchors(self) -> AnchorCells:
        return self.cells

    @property
    def rank(self) -> int:
        return self.cells.rank

    @jax.jit  # A program asks for the same features several times, and they are then traced only once.
    def factored(self, cells: Locations) -> Nystrom:
        process = self.process
        return Nystrom(
            inputs=process.inputs.covariance(cells.inputs, self.cells.inputs),
            steps=process.clocks.covariance(clocks(cells.steps), self.cells.clocks),
            rates=1 / process.past_theta,
            among=_among(process, self.cells),
            projection=self.projection,
            past=cells.past,
            anchor_pasts=self.cells.past,
        )

    @jax.jit
    def features(self, cells: Locations) -> Float[Array, "T n #C R"]:
        return self.factored(cells).dense()

    def whole_variance(self, inputs: Sites) -> Float[Array, " n"]:
        return self.process.inputs.diagonal(inputs)

    def _variance_left(
        self, inputs: Inputs, steps: Float[Array, " steps"], past: Pasts
    ) -> Float[Array, "rows steps #pasts"]:
        """Give the variance that the features leave out at these steps."""
        kept = squared_norm(self.features(Locations(inputs, steps, past.swapaxes(0, 1)))).swapaxes(0, 1)
        return jnp.maximum(self.whole_variance(inputs)[:, None, None] - kept, 0.0)

    def omitted_variance(self, inputs: Inputs, steps: int, past: Pasts) -> Float[Array, "rows {steps} #pasts"]:
        return self._variance_left(inputs, jnp.arange(steps, dtype=inputs.dtype), past)

    def omitted(self, inputs: Inputs, steps: int) -> Omitted:
        """Describe what the features leave out, with the exact variance in every cell.

        It is given the prior's correlation over the inputs and the steps, and is alike after every past.
        """
        eps = jnp.finfo(inputs.dtype).eps
        times = clocks(jnp.arange(steps, dtype=inputs.dtype))
        of_steps = Leftover(self.process.clocks, times, jnp.zeros((steps, 0)), jnp.ones(steps))
        factor, _, _ = pivoted_cholesky(of_steps.column, of_steps.variance, min(steps, _STEP_PIVOTS), eps**0.6)
        variance = self.whole_variance(inputs)
        return Omitted(
            over_inputs=Leftover(self.process.inputs, inputs, jnp.zeros((len(inputs), 0)), variance),
            over_steps=factor.T / smooth_root(squared_norm(factor.T))[:, None],
            over_past=lambda at, past: smooth_root(self._variance_left(inputs, at, past))[..., None],
            scale=jnp.ones((1, len(factor), 1)) / smooth_root(variance)[:, None, None],
            is_costly=True,
        )

    def stored(self) -> dict[str, Array | float]:
        return {
            "variance": self.process.inputs.variance,
            "theta": self.process.inputs.theta,
            "step_theta": self.process.clocks.theta,
            "past_theta": self.process.past_theta,
            "anchors": self.cells.inputs,
            "step_anchors": self.cells.clocks,
            "past_anchors": self.cells.past,
            "projection": self.projection,
        }

    def with_float32_forms(self) -> "HistoryBasis":
        return self


class HistorySurface(Surface):
    """The effect that `memory="history"` adds. So does `evolving=True`, if the lags have more than two values."""

    replaces = ("persistent", "evolving")
    resolution = 0.1
    reach = 2.0  # Anchors depend less on the ranges than products of principal axes do.
    trial_bases = 1  # The bound pays for what a basis leaves out, so too low a rank drives inputs out of the model.

    @property
    def step_kernel(self) -> Kernel:
        """The smoothest kernel, which needs the fewest anchors. The summaries already allow for a sudden change."""
        return PowerExponential()

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """Every prior is proper, since runs are seldom so many that they can rule a coordinate out.

        The variance is expected to be large, because a simulator often makes an outcome all but certain.
        """
        variance, theta, step, onset, *past = super().parameters
        assert step.usual is not None
        return (
            dataclasses.replace(variance, usual=50.0, pull=2.0),
            dataclasses.replace(theta, usual=self.past.input_strength, firm=True),
            dataclasses.replace(step, usual=step.usual / 10, pull=_PULL),
            dataclasses.replace(onset, usual=5.0, pull=1.0),
            *past,
        )

    @property
    def over_past(self) -> Parameter:
        """Measured by the features' span, each θ is like an input's."""
        shrink = self.past.span**-2
        _, theta = gp_parameters("Z0", "the surface that evolves", "persistent_", PowerExponential())
        return dataclasses.replace(
            theta,
            name="history_theta" if self.past.has_summaries else "lag_theta",
            per_input=False,
            labels=self.past.names,
            knee=theta.knee * shrink,
            weakest=theta.weakest * shrink,
            usual=shrink,
            pull=_PULL,
            strongest=1e3 * shrink,
            when_weakest="",
            when_strongest="pasts that differ in this are unrelated. Check that the series are not copies of a few",
        )

    def start(self, residuals: Residuals) -> Start:
        """Start first where the priors expect the parameters to be.

        The score test cannot see the past, so it takes memory for a small and rough surface, far from any optimum.
        """
        tested = super().start(residuals)
        usual = {own.name: own.usual**own.power for own in self.parameters if own.usual is not None}
        return tested._replace(values=lambda halvings: tested.values(halvings) if halvings else usual)

    def _process(self, values: Values) -> CellProcess:
        """Give the GP at these values. Until a series is absorbed its past is constant, so then it has no θ for one."""
        past_theta = namespace(values).asarray(values.get(self.over_past.name, np.zeros(0)))
        return CellProcess(self.process(values), self.over_steps(values), past_theta)

    def adapt(
        self, values: Values, cells: Locations, weights: PerCell, ranks: Sequence[int], tolerance: float
    ) -> tuple[AnchorCells, float]:
        """Its error is what the rank costs the bound, as a multiple of what is tolerated."""
        candidates = CellCandidates(self._process(values), cells, weights)
        for rank in ranks:
            anchors, loss = candidates.first(rank)
            missed = loss / (TOLERATED_LOSS * np.count_nonzero(weights))
            if missed <= tolerance:
                break
        return anchors, float(missed)

    def build(self, values: Values, anchors: AnchorCells) -> HistoryBasis:
        process = self._process(values)
        return HistoryBasis(process, anchors, inverse_root(_among(process, anchors)))

    def load(self, read: Read) -> HistoryBasis:
        inputs = Process(read("variance", ""), read("theta", "d"), self.kernel, self.orthogonal_to, self.levels)
        over_steps = Process(np.ones(()), read("step_theta", "2"), self.step_kernel, None)
        anchors = AnchorCells(read("anchors", "rd"), read("step_anchors", "r2"), read("past_anchors", "rL"))
        return HistoryBasis(CellProcess(inputs, over_steps, read("past_theta", "L")), anchors, read("projection", "rr"))
