"""The part of a fitted model that prediction reads."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jbgp._base.devices import Reused, cached
from jbgp._base.precision import is_traced, namespace
from jbgp._base.pytree import pytree, static
from jbgp._base.types import Array, Elementwise, Inputs, Pasts, Scalar
from jbgp._data.covariates import Points
from jbgp._data.scaling import Scaling
from jbgp._data.terms import Design, Terms
from jbgp._data.training import Training
from jbgp._effects.field import Field
from jbgp._iteration.approximation import Approximation
from jbgp._iteration.ensemble import Ensemble, Node
from jbgp._memory.memory import Memory
from jbgp._record.fitted import Fitted
from jbgp._response.interface import Response


def pad_steps(array: Float[Array, "rows _ *rest"], steps: int) -> Float[Array, "rows {steps} *rest"]:
    """Lengthen axis 1 with zeros, for the steps at which the data say nothing about Z_t."""
    return namespace(array).pad(array, [(0, 0), (0, steps - array.shape[1])] + [(0, 0)] * (array.ndim - 2))


def transient_mean(fit: Node | Approximation, inputs: Inputs, steps: int, known: int) -> Float[Array, "rows {steps}"]:
    """Give the posterior mean of Z_t, which is 0 after the `known` steps."""
    return pad_steps(fit.field.transient.features(inputs) @ fit.weights[:known].T, steps)


def _effects_mean(
    fit: Node | Approximation, inputs: Inputs, past: Pasts, steps: int
) -> Float[Array, " rows #steps #pasts"]:
    """Give the posterior mean of the effects."""
    field = fit.field
    times = jnp.arange(steps, dtype=inputs.dtype)
    weights = fit.shared[: field.rank, None]
    return field.times_by_row(inputs, times, past, weights)[..., 0]


def _extremes(training: Training) -> Float[Array, "2"]:
    """Give the least and the greatest of the training amounts. Any lower limit stands for the first."""
    xp = namespace(training.responses)
    memory = training.memory
    amounts = training.responses.amounts(memory.response.direction, memory.before)
    least, greatest = (xp.where(amounts.trials > 0, amounts.totals, unseen) for unseen in (np.inf, -np.inf))
    lowest = memory.response.least_amount
    return xp.stack([least.min() if lowest == -np.inf else lowest, greatest.max()])


@pytree
class Emulator(Reused):
    """It leaves out the training data, which need not reach a device. The inputs to its methods are scaled."""

    approximation: Approximation
    scaling: Scaling
    terms: Terms = static()
    ensemble: Ensemble | None
    noise: dict[str, Float[Array, " q"]]  # as in `Training`
    extremes: Float[Array, "2"]  # the least and the greatest amount that a path may feed back
    companions: tuple[Any, ...] = ()  # the emulators of the other outputs
    spread_inputs: Float[Array, " d"] | None = None  # values at which the spread holds some inputs; NaN for the others

    @classmethod
    def of(cls, fitted: Fitted, *arguments: object) -> "Emulator":
        """Give a model's emulator for a call with these other arguments.

        A concrete call gets the same object every time, which stays on the device.
        """

        def build(fit: Approximation, ensemble: Ensemble | None) -> Emulator:
            training = fitted.training
            companions = tuple(cls.of(other, fitted, *arguments) for other in fitted.companions)
            parts = training.scaling, training.terms, ensemble, training.noise, _extremes(training), companions
            emulator = cls(fit, *parts)
            if ensemble is None or fit.field.series_variance is None:
                return emulator
            return emulator.with_series_variance(ensemble.series_variance)

        def in_usual_shapes() -> Emulator:
            fit = fitted.approximation.in_usual_shapes()
            return build(fit, None if fitted.ensemble is None else fitted.ensemble.in_shapes_of(fit))

        if is_traced(fitted, arguments):
            return build(fitted.approximation, fitted.ensemble)
        return cached(fitted, "emulator", in_usual_shapes)

    def with_series_variance(self, variance: Scalar | None) -> "Emulator":
        """Give new series intercepts of this variance, or none."""
        field = dataclasses.replace(self.field, series_variance=variance)
        return dataclasses.replace(self, approximation=dataclasses.replace(self.approximation, field=field))

    def with_spread_at(self, columns: tuple[int, ...], values: Float[Array, " q"]) -> "Emulator":
        """Give the emulator whose response has the spread that it has at these values of some inputs."""
        held = np.full(len(self.scaling.width), np.nan)
        held[list(columns)] = values
        return dataclasses.replace(self, spread_inputs=held)

    def typical(self) -> "Emulator":
        """Give the emulator of a series whose intercept is 0."""
        return self if self.field.series_variance is None else self.with_series_variance(None)

    def at_centre(self) -> "Emulator":
        """Give the emulator at the posterior's mode of the covariance parameters, without any average about that."""
        return dataclasses.replace(self, ensemble=None)

    @property
    def field(self) -> Field:
        return self.approximation.field

    @property
    def memory(self) -> Memory:
        return self.terms.memory

    @property
    def response(self) -> Response:
        """The response, without any spread."""
        return self.terms.memory.response

    def response_at(self, inputs: Float[Array, "*#cells d"], step: Elementwise, past: Float[Array, "*#cells L"]) -> Any:
        """Give the response with any spread that it has in these cells."""
        if self.spread_inputs is not None:
            inputs = jnp.where(jnp.isnan(self.spread_inputs), inputs, self.spread_inputs)
        return self.terms.response_at(self.noise, inputs, step, past)

    def response_by_row(self, points: Points, steps: int, past: Pasts) -> Any:
        """Give the same at the first `steps`, with axes for the rows, the steps and the pasts."""
        times = jnp.arange(steps, dtype=points.inputs.dtype)[:, None]
        return self.response_at(points.inputs[:, None, None], times, self.with_drivers(points, past))

    def with_drivers(self, points: Points, past: Pasts) -> Float[Array, "_ _ _ _"]:
        """Give all that the surface sees besides the inputs and the step."""
        return self.terms.with_drivers(past, points.covariates[:, :, None])

    @property
    def has_shaped_noise(self) -> bool:
        """Whether its noise has more to it than a spread."""
        return len(self.noise) > 1

    @property
    def every_output(self) -> list["Emulator"]:
        """The emulator of each output, in the order in which they are drawn."""
        return self.memory.in_order(self, self.companions)

    @property
    def steps(self) -> int:
        """The number of steps that were fitted."""
        return len(self.approximation.weights)

    @property
    def widening(self) -> Scalar:
        """The factor by which averaging over the covariance parameters multiplies the centre's variances."""
        return 1.0 if self.ensemble is None else self.ensemble.widening

    def known_steps(self, steps: int, same_z: bool) -> int:
        """Count the first of so many steps at which a new run has the Z_t that the training runs had."""
        return min(steps, self.steps) if same_z else 0

    def design(self, points: Points, past: Pasts) -> Design:
        """Build the mean's design, with axes for the rows, the steps and the pasts."""
        return self.terms.design(points.inputs[:, None, None], past, points.covariates[:, :, None], self.scaling)

    def node_means(
        self, points: Points, past: Pasts, steps: int, known: int
    ) -> tuple[Float[Array, "rows steps J"], Float[Array, " rows #steps pasts J"]]:
        """Give the mean of Z_t at each node of the ensemble, and the mean of the rest of η."""
        assert self.ensemble is not None
        design = self.design(points, past)

        def at(node: Node) -> tuple[Array, Array]:
            rest = design.predictor(node.shared[node.field.rank :], _effects_mean(node, points.inputs, past, steps))
            return transient_mean(node, points.inputs, steps, known), rest

        transient, rest = lax.map(at, self.ensemble.nodes)
        return jnp.moveaxis(transient, 0, -1), jnp.moveaxis(rest, 0, -1)

    def node_shifts(
        self, inputs: Inputs, past: Pasts, steps: int, known: int
    ) -> tuple[Float[Array, "J m"], Float[Array, "rows steps #pasts J"]]:
        """Give each node's shift of the coefficients, and of the latent values.

        A draw at the centre, times √widening and plus a node's shift, is a draw at that node.
        """
        assert self.ensemble is not None
        scale = self.ensemble.widening**0.5

        def latent_mean(fit: Node | Approximation) -> Array:
            return transient_mean(fit, inputs, steps, known)[..., None] + _effects_mean(fit, inputs, past, steps)

        of_coefficients = self.ensemble.nodes.shared[:, self.field.rank :] - scale * self.approximation.beta
        of_latent = lax.map(latent_mean, self.ensemble.nodes) - scale * latent_mean(self.approximation)
        return of_coefficients, jnp.moveaxis(of_latent, 0, -1)
