"""The field's own probability surface, for L2 calibration (Sung et al., arXiv:1806.01453)."""

import dataclasses
import itertools

import jax
import numpy as np
from jaxtyping import Float

from jbgp._analysis.calibration.losses import Comparison, Leverage
from jbgp._analysis.calibration.noise import surface_noise
from jbgp._base.precision import run
from jbgp._base.types import Array, Pasts
from jbgp._base.warnings import JbgpWarning, warn
from jbgp._data.box import Box, has_two_values
from jbgp._data.categories import Levels, level_counts, select_levels
from jbgp._data.cells import Cells
from jbgp._data.covariates import EXPOSURE, Points, covariate_scaling
from jbgp._data.scaling import Scaling
from jbgp._data.training import assemble
from jbgp._fitting.estimate import estimate
from jbgp._memory.memory import Memory
from jbgp._memory.states import every_past, state_index
from jbgp._prediction.emulator import Emulator
from jbgp._prediction.latent import gaussian_latent
from jbgp._prediction.parts import KnownPasts
from jbgp._record.fitted import Fitted
from jbgp._record.options import chosen_effects
from jbgp._response.observed import Responses

_POINTS = 128


@jax.jit
def _surface(emulator: Emulator, points: Points, past: Pasts) -> Float[Array, "rows steps pasts"]:
    """Give the mean response at each of these points, steps and pasts."""
    latent = gaussian_latent(emulator, points, past, emulator.steps)
    return latent.response.moments(latent.mean, latent.variance).mean


def _fit_field(
    fitted: Fitted, observed: Comparison, responses: Responses, names: tuple[str, ...], levels: Levels
) -> Fitted:
    """Fit the field data with the model's options, as far as those make sense there, and with a GP that persists."""
    covariates = observed.covariates
    is_constant = np.ptp(covariates, axis=(0, 1)) == 0
    spec = dataclasses.replace(fitted.spec, levels=levels, held=(), preset=False).with_options(
        effects=chosen_effects(dict.fromkeys(("persistent", *fitted.options.effects), responses.steps > 1)),
        orthogonal=False,
        nugget=False,
        drop=[name for name in itertools.compress(fitted.spec.covariates, is_constant) if name != EXPOSURE],
        series_effect=fitted.spec.series_effect,
        fixed=(),
        rank=None,
    )
    lower = observed.controls.min(axis=0)
    upper = observed.controls.max(axis=0)
    scaling = Scaling((lower + upper) / 2, upper - lower, covariate_scaling(covariates, spec.covariates))
    try:
        spec = spec.for_steps(responses.steps)
        return estimate(assemble(observed.controls, responses, covariates, scaling, spec.terms(names), names), spec)
    except ValueError as error:
        raise ValueError(f"method='l2' could not fit X_field and Y_field as X and Y: {error}") from None


def _weighted_pasts(
    cells: Cells, controls: Float[Array, "rows known"], points: Float[Array, "points known"], memory: Memory
) -> tuple[Float[Array, "#points #steps pasts L"], Float[Array, "points steps pasts"]]:
    """Give the pasts to compare at each point, weighted as often as they occur in the field data.

    Listed states are compared everywhere. Other pasts occur only near some inputs, so a point takes its nearest run's.
    """
    if memory.state_count == np.inf and memory.size:
        nearest = np.argmin(np.sum((points[:, None] - controls) ** 2, axis=2), axis=1)
        return cells.past[nearest], cells.trials[nearest] * len(cells.trials) / len(points)
    pasts = every_past(memory.order)
    is_in_state = state_index(cells.past)[..., None] == np.arange(pasts.shape[2])
    frequency = np.einsum("ntcs,ntc->ts", is_in_state, cells.trials) / len(points)
    return pasts, np.tile(frequency, (len(points), 1, 1))


class FieldSurface:
    """A GP fitted to the field data, on even points over the box of the field's inputs.

    Steps and pasts are weighted as often as they occur in the field data, and the points take the field runs'
    covariates in turn. With a series effect, both surfaces are those of a series whose intercept is 0.
    """

    def __init__(self, fitted: Fitted, observed: Comparison, responses: Responses, names: tuple[str, ...]) -> None:
        if not names or np.any(np.ptp(observed.controls, axis=0) == 0):
            raise ValueError(
                "method='l2' fits a surface to the field data, so X_field needs at least one column and "
                "every column must vary. Use method='likelihood'."
            )
        memory = fitted.training.memory
        (part,) = observed.parts
        assert isinstance(part, KnownPasts)
        is_modelled = np.arange(responses.steps) >= memory.skipped
        has_lags = memory.known_lags(responses).any(axis=1)
        unused = int(np.sum(responses.seen & ~has_lags & is_modelled))
        if unused and not memory.past_is_constant:
            warn(
                f"method='l2' cannot use {unused} cells of Y_field, whose lags are missing. The default method can.",
                JbgpWarning,
            )
        known = [index for index in range(len(fitted.training.names)) if index not in observed.unknown]
        levels = select_levels(fitted.spec.levels, known)
        counts = level_counts(levels, len(names))
        if any(count > len(np.unique(column)) for count, column in zip(counts, observed.controls.T, strict=True)):
            raise ValueError("method='l2' needs every level of a category in X_field. Use method='likelihood'.")
        self.emulator = Emulator.of(_fit_field(fitted, observed, responses, names, levels)).typical()
        scaling = self.emulator.scaling

        two_valued = has_two_values(fitted.training.inputs[:, known]) & has_two_values(observed.controls)
        points = Box(scaling.bounds, two_valued, counts).spread(_POINTS)
        covariates = observed.covariates[np.arange(len(points)) % len(observed.covariates)]
        self.points = Points(scaling(points), scaling.of_covariates(covariates))
        past, weights = _weighted_pasts(part.cells, observed.controls, points, memory)
        # The field's model may use older lags than the emulator kept; they are set to 0.
        self.past = np.pad(past, [(0, 0)] * 3 + [(0, self.emulator.memory.size - memory.size)])

        self.cells = Cells(weights * run(_surface, self.emulator, self.points, self.past), weights, past)
        self.comparison = dataclasses.replace(
            observed,
            emulator=observed.emulator.typical(),
            controls=points,
            covariates=covariates,
            parts=(KnownPasts(np.arange(len(points)), self.cells, intercepts=0),),
            squared=True,
        )

    def noise(self, leverage: Leverage) -> Float[Array, "q q"]:
        """Give the covariance that this surface's own errors give the loss's gradient."""
        cells = dataclasses.replace(self.cells, past=self.past)
        return run(surface_noise, self.emulator, self.points, cells, leverage)
