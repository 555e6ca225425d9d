"""The field's own probability surface, for L2 calibration (Sung et al., arXiv:1806.01453)."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float

from jbgp._analysis.calibration.losses import Comparison, Leverage, Point, surface_noise
from jbgp._base.precision import run
from jbgp._base.types import Array, Lags
from jbgp._data.box import Box, has_two_values
from jbgp._data.categories import level_counts, select_levels
from jbgp._data.cells import Cells, lag_patterns, which_pattern
from jbgp._data.covariates import Points, covariate_scaling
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
def _surface(emulator: Emulator, points: Points, lags: Lags) -> Float[Array, "rows steps pasts"]:
    latent = gaussian_latent(emulator, points, lags, len(emulator.approximation.weights))
    return expectation(latent.mean, latent.variance)


class FieldSurface:
    """A GP fitted to the field data, on even points over the box of the field's inputs.

    Steps and pasts are weighted as often as they occur in the field data, and the points take the field runs'
    covariates in turn. With a series effect, both surfaces are those of a series whose intercept is 0.
    """

    def __init__(self, fitted: Fitted, observed: Comparison, responses: Responses, names: tuple[str, ...]) -> None:
        lower = observed.controls.min(axis=0)
        upper = observed.controls.max(axis=0)
        if not names or np.any(lower == upper):
            raise ValueError(
                "method='l2' fits a surface to the field data, so X_field needs at least one column and "
                "every column must vary. Use method='likelihood'."
            )
        order = fitted.training.terms.order
        check_recursion(order, "method='l2' compares every past", "Use method='likelihood'.")
        wanted = ("persistent", *fitted.approximation.field.varying)
        effects = chosen_effects(dict.fromkeys(wanted, responses.steps > 1))
        known = [index for index in range(len(fitted.training.names)) if index not in observed.unknown]
        levels = select_levels(fitted.options.levels, known)
        counts = level_counts(levels, len(names))
        covariates = observed.covariates
        if any(count > len(np.unique(column)) for count, column in zip(counts, observed.controls.T, strict=True)):
            raise ValueError("method='l2' needs every level of a category in X_field. Use method='likelihood'.")
        constant = np.array(fitted.options.covariates, object)[np.ptp(covariates, axis=(0, 1)) == 0]
        options = dataclasses.replace(
            fitted.options,
            effects=effects,
            orthogonal=False,
            nugget=False,
            drop=list(constant),
            fixed=(),
            rank=None,
            levels=levels,
        )
        scaling = Scaling((lower + upper) / 2, upper - lower, covariate_scaling(covariates))
        try:
            options = options.for_series(responses.trials.shape)
            training = assemble(observed.controls, responses, covariates, scaling, options.terms(names), names)
            self.emulator = Emulator.of(estimate(training, options)).typical()
        except ValueError as error:
            raise ValueError(f"method='l2' could not fit X_field and Y_field as X and Y: {error}") from None

        trained = fitted.training.inputs[:, known]
        box = Box(scaling.bounds, has_two_values(trained) & has_two_values(observed.controls), counts)
        points = box.spread(_POINTS)
        lags = lag_patterns(order)[None, None]
        matches = which_pattern(observed.cells.lags)
        frequency = np.einsum("ntc,ntcs->ts", observed.cells.trials, matches) / len(points)
        weights = np.tile(frequency, (len(points), 1, 1))
        covariates = covariates[np.arange(len(points)) % len(covariates)]
        self.points = Points(scaling(points), scaling.of_covariates(covariates))
        # The field's model may use older lags than the emulator kept; they are set to 0.
        self.lags = np.pad(lags, [(0, 0)] * 3 + [(0, training.terms.order - order)])
        cells = Cells(weights * run(_surface, self.emulator, self.points, self.lags), weights, lags)
        self.comparison = dataclasses.replace(
            observed,
            emulator=observed.emulator.typical(),
            controls=points,
            covariates=covariates,
            cells=cells,
            squared=True,
        )

    def noise(self, _point: Point, leverage: Leverage) -> Float[Array, "q q"]:
        cells = dataclasses.replace(self.comparison.cells, lags=self.lags)
        return run(surface_noise, self.emulator, self.points, cells, leverage)
