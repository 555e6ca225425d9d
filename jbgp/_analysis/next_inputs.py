"""Where to run the simulator next."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbgp._analysis.sensitivity import read_box
from jbgp._base.memory import device_bytes, host_bytes, require_memory
from jbgp._base.precision import run
from jbgp._base.types import Array, Data, Inputs
from jbgp._data.arguments import count as checked_count
from jbgp._data.responses import Responses
from jbgp._fitting.model import Model, read_model
from jbgp._kernels.lag_states import check_recursion
from jbgp._kernels.logit_normal import moments
from jbgp._prediction.latent import Emulator, gaussian_latent
from jbgp._prediction.mixture import gaussian_mixture, pasts

_CANDIDATES = 1024


@jax.jit
def _uncertainty(
    emulator: Emulator, inputs: Inputs
) -> tuple[Float[Array, " rows"], Float[Array, " rows"], Float[Array, "rows rows"], Float[Array, "rows rows"]]:
    """Averaged over steps and pasts: the variance of p, and a response's weight p(1 − p).

    Then the logit's covariance between the inputs: the part that each step has alone, and the part common to all.
    """
    fit = emulator.approximation
    nothing = jnp.zeros((len(inputs), 1, len(fit.weights)))
    history = Responses(nothing, nothing)
    latent = gaussian_latent(emulator, inputs, pasts(history, emulator.terms.order, False), history.steps)
    mixture = gaussian_mixture(latent, history, fit.field)
    mean, spread = moments(mixture.mean, mixture.variance)
    variance, weight = jnp.sum(mixture.weight * jnp.stack([spread, mean * (1 - mean)]), axis=(-2, -1)).mean(axis=-1)

    features = fit.field.transient.features(inputs)
    own = fit.field.transient.process.covariance(inputs, inputs) - features @ fit.reduction.mean(axis=0) @ features.T
    loading = latent.step_loading.mean(axis=1) + latent.past_loading.mean(axis=(1, 2))
    return variance, weight, own, loading @ loading.T + fit.field.leftover_covariance(inputs)


def next_inputs(
    model: Model, count: int = 1, *, candidates: Data | None = None, box: Data | None = None
) -> Float[np.ndarray, "count d"]:
    """The inputs where p is least certain, as (count, d).

    The first has the largest variance of p given the past, averaged over steps. Each later one allows for
    what runs at the earlier ones will teach, so a batch spreads out.

    Args:
        model: A fitted model.
        count: How many inputs to choose.
        candidates: Inputs to choose from. By default, 1,024 Sobol points in the box, where a two-valued input
            keeps its two values.
        box: The limits of the default candidates, as in `fit`.
    """
    fitted = read_model(model)
    region, training = read_box(model, box), fitted.training
    if candidates is not None:
        pool = training.read_inputs(candidates, "candidates").cells
    elif region.two_valued.all():
        corners = np.unique(region.spread(_CANDIDATES), axis=0)
        pool = np.repeat(corners, min(checked_count("count", count), -(-_CANDIDATES // len(corners))), axis=0)
    else:
        pool = region.spread(_CANDIDATES)
    if checked_count("count", count) > len(pool):
        raise ValueError(f"count={count} exceeds the {len(pool)} candidates. Pass more candidates.")
    check_recursion(training.terms.order, "New runs have no history", "Use a model with fewer lags.")
    limit = min(host_bytes(), device_bytes())
    require_memory(48.0 * len(pool) ** 2, limit, f"Comparing {len(pool)} candidates", "Pass fewer candidates.")
    variance, weight, own, common = map(np.array, run(_uncertainty, Emulator.of(fitted), training.scaling(pool)))
    series = training.responses.trials.sum(axis=1).mean()
    tiny = np.finfo(float).eps
    per_logit_variance, chosen = variance / np.maximum(np.diag(own) + np.diag(common), tiny), list[int]()
    for _ in range(count):
        score = per_logit_variance * (np.diag(own) + np.diag(common))
        score[chosen] = -np.inf
        chosen.append(best := int(np.argmax(score)))
        noise = own[best, best] + model.nugget + 1 / max(series * weight[best], tiny)
        own -= np.outer(own[best], own[best]) / noise
        common -= np.outer(common[best], common[best]) / (common[best, best] + noise / model.steps)
    return np.asarray(pool)[chosen]
