"""Where to run the simulator next."""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, Shaped

from jbgp._analysis.calibration.aim import Aim, aimed_candidates, emulator_behind
from jbgp._analysis.calibration.result import Calibration
from jbgp._base.arguments import size
from jbgp._base.arithmetic import smooth_root
from jbgp._base.precision import run
from jbgp._base.ram import device_bytes, host_bytes, require_memory
from jbgp._base.types import Array, Data, Inputs, Pasts
from jbgp._data.box import Box
from jbgp._data.categories import coded, with_labels
from jbgp._data.covariates import Points, with_exposure
from jbgp._data.training import Training
from jbgp._model import Model, read_model, read_outputs
from jbgp._prediction.chunks import map_rows
from jbgp._prediction.emulator import Emulator
from jbgp._prediction.filtering import filter_states
from jbgp._prediction.latent import Latent, gaussian_latent
from jbgp._prediction.pasts import usual_past_count, usual_pasts
from jbgp._prediction.prediction import Mixture
from jbgp._prediction.scenarios import gaussian_scenarios, scratch_per_row
from jbgp._record.fitted import Fitted
from jbgp._response.observed import Responses

_CANDIDATES = 1024
_TINY = np.finfo(float).eps
_STEPS = 6  # An evolving surface is compared between inputs at so many steps.


def _averages(
    emulator: Emulator, points: Points, past: Pasts, latent: Latent
) -> tuple[Float[Array, " rows"], Float[Array, " rows"]]:
    """Average two things over the steps and pasts: the variance of p, and the weight of a response.

    A mean that is no probability has a variance that grows with its size, so it is taken as a share of the noise.
    """
    if not emulator.response.domain.outcomes or emulator.companions:
        weights = latent.response.moments(latent.mean, jnp.zeros_like(latent.mean)).weight
        return jnp.mean(latent.variance * weights, axis=(1, 2)), weights.mean(axis=(1, 2))
    if emulator.memory.state_count == np.inf:
        shares = jnp.full((1, 1, 1, 1), 1 / past.shape[2])
        mixture = Mixture(shares, latent.mean[..., None], latent.variance[..., None], emulator.response)
    else:
        scenarios = gaussian_scenarios(emulator.field, points.inputs, past, latent, blind=True)
        mixture = filter_states(scenarios, Responses.unobserved(len(points.inputs), emulator.steps), emulator.memory)
    moments = emulator.response.moments(mixture.mean, mixture.variance)

    def average(values: Array) -> Array:
        return jnp.sum(mixture.weight * values, axis=(2, 3)).mean(axis=1)

    return average(moments.variance), average(moments.variance + moments.noise)


def _loadings(emulator: Emulator, latent: Latent) -> Float[Array, "rows _"]:
    """Give vectors whose products are the covariances that u gives η: at the average step, or averaged over a few."""
    loading = latent.step_loading + latent.past_loading.mean(axis=2)
    if not emulator.field.varying:
        return loading.mean(axis=1)
    steps = (2 * np.arange(_STEPS) + 1) * emulator.steps // (2 * _STEPS)
    return loading[:, steps].reshape(len(loading), -1) / _STEPS**0.5


def _omitted_variances(emulator: Emulator, points: Points, past: Pasts) -> Float[Array, "rows effects"]:
    """Give the variance that each effect's features leave out, averaged over the steps and pasts."""
    past = emulator.with_drivers(points, past)
    variances = [effect.omitted_variance(points.inputs, emulator.steps, past) for effect in emulator.field.effects]
    return jnp.reshape(jnp.array([own.mean(axis=(1, 2)) for own in variances]), (-1, len(points.inputs))).T


def _describe(emulator: Emulator, points: Points) -> tuple[Array, ...]:
    """Give the two `_averages`, the `_loadings` and the `_omitted_variances` of runs at these points."""
    past = usual_pasts(emulator, points)
    latent = gaussian_latent(emulator, points, past, emulator.steps)
    variance, weight = _averages(emulator, points, past, latent)
    return variance, weight, _loadings(emulator, latent), _omitted_variances(emulator, points, past)


def _covariances(
    emulator: Emulator, inputs: Inputs, omitted_variances: Float[Array, "rows effects"]
) -> tuple[Float[Array, "rows rows"], Float[Array, "rows rows"]]:
    """Give the covariance of η given u, as the part that each step has alone and the part that lasts."""
    fit = emulator.approximation
    features = fit.field.transient.features(inputs)
    common = jnp.zeros((len(inputs),) * 2)
    own = fit.field.transient.process.covariance(inputs, inputs) - features @ fit.reduction.mean(axis=0) @ features.T
    for effect, variance in zip(fit.field.effects, omitted_variances.T, strict=True):
        omitted = effect.omitted(inputs, len(fit.weights))
        scale = smooth_root(variance) / smooth_root(omitted.over_inputs.variance)
        common += scale[:, None] * omitted.over_inputs.covariance() * scale
    return emulator.widening * own, emulator.widening * common


class _Uncertainty:
    """One output's variance of p at each candidate, which falls as runs are chosen."""

    def __init__(self, fitted: Fitted, points: Points) -> None:
        rows = len(points.inputs)
        work = f"Comparing {rows} candidates"
        needed = 16.0 * rows**2 * (3 + len(fitted.companions))
        require_memory(needed, min(host_bytes(), device_bytes()), work, "Pass fewer candidates.")
        emulator = Emulator.of(fitted).typical()
        per_row = scratch_per_row(fitted, fitted.steps, usual_past_count(emulator.memory))
        variance, weight, loading, omitted = map_rows(_describe, emulator, points, per_row)
        self._own, self._lasting = map(np.array, run(_covariances, emulator, points.inputs, omitted))
        self._lasting += loading @ loading.T
        series, self._between_series = fitted.new_run
        self._steps = fitted.steps
        self._noise = emulator.field.nugget + 1 / np.maximum(series * weight, _TINY)
        # The variance of p is taken to fall in proportion to that of η.
        self._per_eta_variance = variance / np.maximum(np.diag(self._own) + np.diag(self._lasting), _TINY)

    def gains(self) -> Float[np.ndarray, " runs"]:
        return self._per_eta_variance * (np.diag(self._own) + np.diag(self._lasting))

    def add_run(self, at: int) -> None:
        own = self._own[at]
        lasting = self._lasting[at]
        noise = own[at] + self._noise[at]
        self._lasting -= np.outer(lasting, lasting) / (lasting[at] + noise / self._steps + self._between_series)
        self._own -= np.outer(own, own) / noise


def _greedy(outputs: Sequence[_Uncertainty | Aim], count: int, passed_over: Int[np.ndarray, " _"]) -> list[int]:
    """Choose the candidate that gains most over all the outputs, allow for a run there, and repeat.

    The candidates that are `passed_over` come last.
    """
    chosen: list[int] = []
    for _ in range(count):
        gains = np.sum([output.gains() for output in outputs], axis=0)
        gains[passed_over] = np.minimum(gains[passed_over], 0.0)
        gains[chosen] = -np.inf
        chosen.append(int(np.argmax(gains)))
        for output in outputs:
            output.add_run(chosen[-1])
    return chosen


def _has_continuous_input(region: Box) -> bool:
    """Say whether any input of the box takes more than a few values."""
    return not np.all(region.two_valued | (region.levels > 0))


def _costly_repeats(training: Training, region: Box, candidates: Inputs) -> Int[np.ndarray, " _"]:
    """List the default candidates that have been run, if a neighbour would teach as much for less.

    Where runs cannot be pooled by their state, one more at any site gives every site of a fit another slot.
    """
    if training.memory.state_count < np.inf or not _has_continuous_input(region):
        return np.zeros(0, int)
    have_been_run = set(map(tuple, training.inputs))
    return np.flatnonzero([tuple(row) in have_been_run for row in candidates])


def _default_candidates(region: Box, count: int) -> Inputs:
    """Spread candidates over the box. If no input is continuous, each distinct setting may be chosen several times."""
    points = region.spread(_CANDIDATES)
    if _has_continuous_input(region):
        return points
    settings = np.unique(points, axis=0)
    return np.repeat(settings, min(count, -(-_CANDIDATES // len(settings))), axis=0)


def next_inputs(
    model: Model,
    count: int = 1,
    *,
    candidates: Data | None = None,
    box: Data | None = None,
    covariates: Mapping[str, Data] | None = None,
    calibration: Calibration | None = None,
    exposure: Data | None = None,
    output: str | None = None,
) -> Shaped[np.ndarray, "count d"]:
    """Choose where to run the simulator next, as (count, d). With categories that is an array of objects, with labels.

    The first input has the largest variance of p given the past, averaged over steps; for others, that of their
    mean as a share of their noise. Or it most narrows a `calibration`. Each later one allows for what runs at the
    earlier ones will teach, so a batch spreads out. A run is taken to have as many steps and replicates as the
    model's.

    Args:
        model: A fitted model.
        count: How many inputs to choose.
        candidates: Inputs to choose from, each at most once. By default, 1,024 Sobol points in the box, where a
            two-valued input keeps its two values, and a category its levels. For a calibration, most of them are
            instead near its estimate, and an input may be chosen again. Otherwise a model of counts, or of the whole
            past, gets none that it has run already.
        box: The limits of the default candidates, as in `fit`.
        covariates: Those of the candidates, as in `predict`. Without `candidates`, each is a number or (1, T).
        calibration: A result of `calibrate` with these inputs. The runs then most reduce the sum of its
            `emulator_share`.
        exposure: Like a covariate, if the model was fitted with one.
        output: The one output whose emulator the runs should improve. By default, the gains of all are added.
    """
    covariates = with_exposure(covariates, exposure)
    outputs = list(read_outputs(model))
    count = size("count", count, 8.0 * _CANDIDATES)
    if calibration is not None:
        outputs[0] = emulator_behind(calibration, outputs[0])
    fitted = outputs[0]
    if output is not None:
        outputs = [outputs[read_model(model, output).training.memory.place]]
    training = fitted.training
    region = training.read_box(box).even_for(training.scaling)
    if candidates is not None:
        table = training.read_inputs(candidates, "candidates")
    elif calibration is None:
        table = coded(_default_candidates(region, count))
    else:
        table = coded(aimed_candidates(region, calibration, count, _CANDIDATES))
    covariates = training.common_covariates(covariates, model.steps) if candidates is None else covariates
    pool = table.cells
    if count > len(pool):
        raise ValueError(f"count={count} exceeds the {len(pool)} candidates. Pass more candidates.")
    points = training.points(table, covariates, model.steps)
    avoids_repeats = candidates is None and calibration is None
    repeats = _costly_repeats(training, region, pool) if avoids_repeats else np.zeros(0, int)
    gains = [_Uncertainty(own, points) if calibration is None else Aim(own, calibration, points) for own in outputs]
    chosen = _greedy(gains, count, passed_over=repeats)
    return with_labels(pool[np.array(chosen)], training.terms.levels)
