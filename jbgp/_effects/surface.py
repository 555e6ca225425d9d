"""Z₀ as a GP over the inputs, the step and the past. `evolving.py` and `history.py` give it features."""

import abc
import dataclasses

import numpy as np
from jaxtyping import Float

from jbgp._base.precision import namespace
from jbgp._base.types import Array, PerCell, Values
from jbgp._effects.interface import AdaptiveEffect, Start
from jbgp._effects.over_inputs import OverInputs
from jbgp._effects.parameters import Parameter, gp_parameters
from jbgp._effects.score_tests import Residuals, ScoreTest, score_test_over_time
from jbgp._kernels.correlation import Kernel, theta_powers
from jbgp._kernels.process import Process

_SHORTEST_RANGE = 0.5  # in steps
_LEAST_WEIGHT = 0.1  # as a share of the mean


def clocks(steps: Float[Array, " T"]) -> Float[Array, "T 2"]:
    """Give two times for each step: itself, and its reciprocal. Simulators often change most just after they start."""
    return namespace(steps).stack([steps, 1 / (1 + steps)], axis=1)


def raised_weights(weights: PerCell) -> PerCell:
    """Give the weights to choose features by. They move with the fit, so none with data is far below their mean."""
    return weights + _LEAST_WEIGHT * (weights > 0) * weights.sum() / max(int(np.count_nonzero(weights)), 1)


class Surface(OverInputs, AdaptiveEffect):
    """A surface that moves with the step and the past. Its θ for the step is in steps, so its limits follow T."""

    reads_past = True
    needs_priors = True
    parameter_cost = 2.0  # Beside so flexible a surface, a range can choose which noise to fit.
    resolution = 1e-4

    @property
    @abc.abstractmethod
    def over_past(self) -> Parameter:
        """The θ that has one entry for each feature of the past."""

    @property
    def description(self) -> str:
        return "a surface that evolves" + " with the whole past" * self.past.has_summaries

    @property
    def step_kernel(self) -> Kernel:
        """The kernel over the two clocks."""
        return self.kernel

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        variance, theta = gp_parameters("Z0", "the surface that evolves", "persistent_", self.kernel)
        _, clock_theta = gp_parameters("Z0", "the surface that evolves", "persistent_", self.step_kernel)
        roughness = theta_powers(self.step_kernel)[1]
        shrink = max(self.steps, 1) ** -roughness
        step = dataclasses.replace(
            clock_theta,
            name="step_theta",
            per_input=False,
            knee=clock_theta.knee * shrink,
            weakest=clock_theta.weakest * shrink,
            usual=100 * shrink,
            strongest=_SHORTEST_RANGE**-roughness,
            when_weakest="",
            when_strongest="Z0 is drawn anew at each step, so it cannot forecast. Record the series more often",
        )
        onset = dataclasses.replace(
            clock_theta,
            name="onset_theta",
            per_input=False,
            strongest=1e3,
            when_weakest="",
            when_strongest="the first steps of Z0 are unrelated to each other. Check initial=",
        )
        return (
            dataclasses.replace(variance, usual=5.0, pull=1.0),
            dataclasses.replace(theta, usual=2.0, pull=1.0, pulled_with=step.name),
            step,
            onset,
            *([self.over_past] if self.past.names else []),
        )

    def check_steps(self, steps: int) -> None:
        if steps == 1:
            option = "memory='history'" if self.past.has_summaries else "evolving=True"
            raise ValueError(f"{option} needs at least 2 steps, but Y has T=1. Leave that option out.")

    def start(self, residuals: Residuals) -> Start:
        """Guess from the residuals' products between different steps, which is where such a surface shows.

        Memory that the mean lacks looks there like a rough surface. So the other starts are smooth ones, whatever
        the score test likes best, and leave more of the memory to the surface.
        """
        tested, tested_step_theta, rest = score_test_over_time(residuals)
        smooth = ScoreTest(evidence=0.0, variance=1.0, theta=2.0 * residuals.sites.shape[1])
        units, _ = theta_powers(self.step_kernel)

        def guess(halvings: float) -> Values:
            over_inputs = self.guess(smooth if halvings else tested, halvings)
            squared_range = 4.0 * self.steps**2 * 2.0**-halvings if halvings else tested_step_theta
            past_theta = 3.0 if halvings else 10.0
            return over_inputs | {
                "step_theta": squared_range ** (units / 2),
                "onset_theta": 2.0,
                self.over_past.name: past_theta * self.past.span**2,
            }

        return Start(tested.evidence, guess, rest, decisive=False)

    def starts_in_place_of(self, transient: Process) -> list[Values]:
        """The one start has Z_t's variance and ranges, and a range of about two steps."""
        own = {"persistent_variance": transient.variance, "persistent_theta": transient.theta}
        units, _ = theta_powers(self.step_kernel)
        return [own | {"step_theta": 2.0**units, "onset_theta": 2.0, self.over_past.name: 10.0 * self.past.span**2}]

    def over_steps(self, values: Values) -> Process:
        """Give the GP over the two clocks, whose variance is 1."""
        theta = namespace(values).stack([values["step_theta"], values["onset_theta"]])
        return Process(np.ones(()), theta, self.step_kernel, None)
