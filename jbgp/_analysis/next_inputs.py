"""Where to run the simulator next."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Shaped

from jbgp._analysis.calibration.aim import aimed_candidates, aimed_runs
from jbgp._analysis.calibration.result import Calibration
from jbgp._base.memory import device_bytes, host_bytes, require_memory
from jbgp._base.precision import run
from jbgp._base.types import Array, Data, Inputs
from jbgp._data.arguments import count as checked_count
from jbgp._data.box import Box
from jbgp._data.categories import coded, with_labels
from jbgp._data.cells import lag_patterns
from jbgp._data.covariates import Points
from jbgp._data.responses import Responses
from jbgp._fitting.model import Model, read_model
from jbgp._kernels.lag_states import check_recursion
from jbgp._kernels.logit_normal import moments
from jbgp._kernels.process import smooth_root
from jbgp._prediction.chunks import map_rows
from jbgp._prediction.latent import Emulator, gaussian_latent
from jbgp._prediction.mixture import build_mixture
from jbgp._prediction.predict import scratch_per_row
from jbgp._record.fitted import Fitted

_CANDIDATES = 1024
_STEPS = 6


@jax.jit
def _averages(emulator: Emulator, points: Points) -> Float[Array, "rows 2"]:
    """Over steps and pasts: the variance of p, and a response's weight p(1 − p)."""
    nothing = jnp.zeros((len(points.inputs), 1, len(emulator.approximation.weights)))
    mixture = build_mixture(emulator, None, points, Responses(nothing, nothing), known=False, blind=True)
    mean, spread = moments(mixture.mean, mixture.variance)
    return jnp.sum(mixture.weight * jnp.stack([spread, mean * (1 - mean)]), axis=(-2, -1)).mean(axis=-1).T


@jax.jit
def _loadings(emulator: Emulator, points: Points) -> Float[Array, "rows _"]:
    """Their products are the covariances that u gives the logits: of the average step, or averaged over a few."""
    fit = emulator.approximation
    lags = lag_patterns(emulator.terms.order)[None, None]
    steps = len(fit.weights)
    latent = gaussian_latent(emulator, points, lags, steps)
    loading = latent.step_loading + latent.past_loading.mean(axis=2)
    if not fit.field.varying:
        return loading.mean(axis=1)
    return loading[:, (2 * np.arange(_STEPS) + 1) * steps // (2 * _STEPS)].reshape(len(loading), -1) / _STEPS**0.5


@jax.jit
def _covariances(emulator: Emulator, inputs: Inputs) -> tuple[Float[Array, "rows rows"], Float[Array, "rows rows"]]:
    """The logit's covariance given u: the part that each step has alone, and the part that lasts."""
    fit = emulator.approximation
    features = fit.field.transient.features(inputs)
    common = jnp.zeros((len(inputs),) * 2)
    own = fit.field.transient.process.covariance(inputs, inputs) - features @ fit.reduction.mean(axis=0) @ features.T
    for effect in fit.field.effects:
        omitted = effect.omitted(inputs, len(fit.weights))
        variance = effect.omitted_variance(inputs, len(fit.weights)).mean(axis=1)
        scale = smooth_root(variance) / smooth_root(omitted.over_inputs.variance)
        common += scale[:, None] * omitted.over_inputs.covariance() * scale
    return emulator.widening * own, emulator.widening * common


def _least_certain(fitted: Fitted, points: Points, count: int) -> list[int]:
    rows = len(points.inputs)
    steps = fitted.steps
    limit = min(host_bytes(), device_bytes())
    require_memory(48.0 * rows**2, limit, f"Comparing {rows} candidates", "Pass fewer candidates.")
    emulator = Emulator.of(fitted).typical()
    per_row = scratch_per_row(fitted, steps, 2**fitted.training.terms.order)
    variance, weight = map_rows(_averages, emulator, points, per_row).T
    loading = map_rows(_loadings, emulator, points, per_row)
    own, common = map(np.array, run(_covariances, emulator, points.inputs))
    common += loading @ loading.T
    series, between_series = fitted.new_run
    tiny = np.finfo(float).eps
    per_logit_variance = variance / np.maximum(np.diag(own) + np.diag(common), tiny)
    chosen = list[int]()
    for _ in range(count):
        score = per_logit_variance * (np.diag(own) + np.diag(common))
        score[chosen] = -np.inf
        best = int(np.argmax(score))
        chosen.append(best)
        noise = own[best, best] + fitted.approximation.field.nugget + 1 / max(series * weight[best], tiny)
        own -= np.outer(own[best], own[best]) / noise
        common -= np.outer(common[best], common[best]) / (common[best, best] + noise / steps + between_series)
    return chosen


def _default_candidates(region: Box, count: int) -> Inputs:
    if not np.all(region.two_valued | (region.levels > 0)):
        return region.spread(_CANDIDATES)
    corners = np.unique(region.spread(_CANDIDATES), axis=0)
    return np.repeat(corners, min(count, -(-_CANDIDATES // len(corners))), axis=0)


def next_inputs(
    model: Model,
    count: int = 1,
    *,
    candidates: Data | None = None,
    box: Data | None = None,
    covariates: Mapping[str, Data] | None = None,
    calibration: Calibration | None = None,
) -> Shaped[np.ndarray, "count d"]:
    """Where to run the simulator next, as (count, d). With categories it is an array of objects, with their labels.

    The first input has the largest variance of p given the past, averaged over steps; or it most narrows a
    `calibration`. Each later one allows for what runs at the earlier ones will teach, so a batch spreads out. A run is
    taken to have as many steps and replicates as the model's.

    Args:
        model: A fitted model.
        count: How many inputs to choose.
        candidates: Inputs to choose from, each at most once. By default, 1,024 Sobol points in the box, where a
            two-valued input keeps its two values, and a category its levels. For a calibration, most of them are
            instead near its estimate, and an input may be chosen again.
        box: The limits of the default candidates, as in `fit`.
        covariates: Those of the candidates, as in `predict`. Without `candidates`, each is a number or (1, T).
        calibration: A result of `calibrate` with these inputs. The runs then most reduce the sum of its
            `emulator_share`.
    """
    fitted = read_model(model)
    count = checked_count("count", count)
    region = fitted.training.read_box(box)
    training = fitted.training
    if candidates is not None:
        table = training.read_inputs(candidates, "candidates")
    elif calibration is None:
        table = coded(_default_candidates(region, count))
    else:
        table = coded(aimed_candidates(region, fitted, calibration, count, _CANDIDATES))
    covariates = training.common_covariates(covariates, model.steps) if candidates is None else covariates
    pool = table.cells
    if count > len(pool):
        raise ValueError(f"count={count} exceeds the {len(pool)} candidates. Pass more candidates.")
    check_recursion(training.terms.order, "New runs have no history", "Use a model with fewer lags.")
    points = training.points(table, covariates, model.steps)
    chosen = (
        _least_certain(fitted, points, count) if calibration is None else aimed_runs(fitted, calibration, points, count)
    )
    return with_labels(pool[np.array(chosen)], training.terms.levels)
