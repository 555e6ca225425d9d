"""From a chain's state to p at each training row."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jbgp._base.precision import launch
from jbgp._base.pytree import pytree, static
from jbgp._base.types import Array, PerCell
from jbgp._data.cells import lag_patterns, lagged
from jbgp._data.past import Past
from jbgp._data.training import Training
from jbgp._effects.field import Field
from jbgp._kernels.lag_states import check_recursion, state_weights
from jbgp._record.fitted import Fitted
from jbgp._sampling.target import Position, Shared, Target
from jbgp._solvers.design import Design


@pytree
class Readout:
    """A row's p is an average over pasts: those of its replicates, and both values of a missing lag."""

    site: Int[Array, " rows"]
    design: Design
    lags: Float[Array, "#rows #T pasts L"]
    weights: Float[Array, "rows T pasts #replicates"]
    series: Int[Array, " rows #pasts #replicates"] | None  # the slots whose intercepts they get
    past: Past = static()

    def draw(
        self, target: Target, blocks: Position, shared: Shared, series: Float[Array, "slots 1"]
    ) -> tuple[Float[Array, "rows T"], Float[Array, "T r"], Float[Array, " k"]]:
        """p, ξ and u."""
        latent, u, _ = target.latent(blocks, shared)
        logit = self.past.absorb(self.design @ u + latent.T[self.site, :, None], self.lags)[..., None]
        intercepts = target.at(series).intercepts
        if intercepts is not None:
            logit += intercepts.values(u - target.shared).ravel()[self.series][:, None]
        p = jnp.sum(self.weights * jax.nn.sigmoid(logit), axis=(-2, -1))
        return p, target.coordinates(blocks, shared)[0], u


def _design(training: Training, field: Field, lags: Float[Array, "#rows #T pasts L"]) -> Design:
    features = field.features_by_row(training.sites[training.site], training.locations.steps, lags)
    return Design(features, training.design_by_row(lags))


def _pattern_weights(
    training: Training, field: Field, design: Design, u: Float[Array, " k"], logit: PerCell
) -> Float[Array, "rows T pasts #replicates"]:
    """Missing lags are weighted by their probability at the mode. Empty replicates do not count."""
    latent = logit - Design(field.features(training.locations), training.design) @ u
    past = training.terms.past
    patterns = lag_patterns(training.terms.order)[None, None]
    slots = training.site[:, None] * latent.shape[2] if training.series is None else training.series
    own = latent.reshape(len(latent), -1)[:, slots].swapaxes(0, 1)[:, :, None]
    p = jax.nn.sigmoid(past.absorb((design @ u)[..., None] + own, patterns))
    successes, trials = (x.mT[:, :, None] for x in (training.responses.successes, training.responses.trials))
    present = (trials.sum(axis=1, keepdims=True) > 0) | (trials.sum(axis=(1, 3), keepdims=True) == 0)
    weights = state_weights(p, successes, trials, past) * present / present.sum(-1, keepdims=True)
    return weights.sum(-1, keepdims=True) if training.series is None else weights


def build_readout(fitted: Fitted) -> Readout:
    training = fitted.training
    field = fitted.approximation.field
    past = fitted.training.terms.past
    responses = training.responses
    order = past.order
    replicates = training.responses.trials.shape[1]
    series = training.series
    weights: Array
    known = past.is_known(responses) and (replicates <= 2**order or series is not None)
    if known:
        lags = lagged(responses.successes, order, past.before).swapaxes(1, 2)
        design = launch(_design, training, field, lags)
        weights = np.full((*lags.shape[:3], 1), 1 / replicates)
    else:
        cause = "Y has missing cells, or an unknown start"
        check_recursion(order, cause, "Lower the order, or predict without a posterior.")
        lags = lag_patterns(order)[None, None]
        design = launch(_design, training, field, lags)
        weights = launch(_pattern_weights, training, field, design, fitted.approximation.shared, fitted.logit)
    slots = None if series is None else series[..., None] if known else series[:, None]
    return Readout(training.site, design, lags=lags, weights=weights, series=slots, past=past)
