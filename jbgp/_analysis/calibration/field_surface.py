"""The field's own probability surface, for L2 calibration (Sung et al., arXiv:1806.01453)."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float

from jbgp._analysis.calibration.losses import Comparison, Leverage, Point, surface_noise
from jbgp._base.precision import run
from jbgp._base.types import Array, Inputs, Lags
from jbgp._data.box import Box, has_two_values
from jbgp._data.cells import Cells, lag_patterns
from jbgp._data.responses import Responses
from jbgp._data.terms import Scaling
from jbgp._data.training import assemble
from jbgp._fitting.fit import estimate
from jbgp._kernels.lag_states import check_recursion
from jbgp._kernels.logit_normal import expectation
from jbgp._prediction.latent import Emulator, gaussian_latent
from jbgp._record.fitted import Fitted
from jbgp._record.options import chosen_effects

_POINTS = 128


@jax.jit
def _surface(emulator: Emulator, inputs: Inputs, lags: Lags) -> Float[Array, "rows steps pasts"]:
    latent = gaussian_latent(emulator, inputs, lags, len(emulator.approximation.weights))
    return expectation(latent.mean, latent.variance)


class FieldSurface:
    """A GP fitted to the field data, on even points over the box of the field's inputs.

    Steps and pasts are weighted as often as they occur in the field data.
    """

    def __init__(self, fitted: Fitted, observed: Comparison, responses: Responses, names: tuple[str, ...]) -> None:
        lower, upper = observed.controls.min(axis=0), observed.controls.max(axis=0)
        if not names or np.any(lower == upper):
            raise ValueError(
                "method='l2' fits a surface to the field data, so X_field needs at least one column and "
                "every column must vary. Use method='likelihood'."
            )
        order = fitted.training.terms.order
        check_recursion(order, "method='l2' compares every past", "Use method='likelihood'.")
        wanted = ("persistent", *fitted.approximation.field.varying)
        effects = chosen_effects(dict.fromkeys(wanted, responses.steps > 1))
        options = dataclasses.replace(
            fitted.options, effects=effects, orthogonal=False, nugget=False, drop=(), fixed=(), rank=None
        )
        scaling = Scaling((lower + upper) / 2, upper - lower)
        try:
            options = options.for_series(responses.trials.shape)
            training = assemble(observed.controls, responses, scaling, options.terms(names), names)
            self.emulator = Emulator.of(estimate(training, options))
        except ValueError as error:
            raise ValueError(f"method='l2' could not fit X_field and Y_field as X and Y: {error}") from None

        trained = np.delete(fitted.training.inputs, observed.unknown, axis=1)
        box = Box(scaling.bounds, has_two_values(trained) & has_two_values(observed.controls))
        points, lags = box.spread(_POINTS), lag_patterns(order)[None, None]
        matches = (observed.cells.lags[:, :, :, None] == lags).all(axis=-1)
        frequency = np.einsum("ntc,ntcs->ts", observed.cells.trials, matches) / len(points)
        weights, self.inputs = np.tile(frequency, (len(points), 1, 1)), scaling(points)
        # The field's model may use older lags than the emulator kept; they are set to 0.
        self.lags = np.pad(lags, [(0, 0)] * 3 + [(0, training.terms.order - order)])
        cells = Cells(weights * run(_surface, self.emulator, self.inputs, self.lags), weights, lags)
        self.comparison = dataclasses.replace(observed, controls=points, cells=cells, squared=True)

    def noise(self, _point: Point, leverage: Leverage) -> Float[Array, "q q"]:
        cells = dataclasses.replace(self.comparison.cells, lags=self.lags)
        return run(surface_noise, self.emulator, self.inputs, cells, leverage, same_z=True)
