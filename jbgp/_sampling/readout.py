"""From a chain's state to p at each training row."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jbgp._base.pytree import pytree, static
from jbgp._base.types import Array, PerCell
from jbgp._data.cells import lag_patterns, lagged
from jbgp._data.past import Past
from jbgp._data.training import Training
from jbgp._effects.field import Field
from jbgp._kernels.lag_states import check_recursion, state_weights
from jbgp._record.fitted import Fitted
from jbgp._sampling.gibbs import Chain
from jbgp._sampling.target import Target
from jbgp._solvers.design import Design


@pytree
class Readout:
    """A row's p is an average over pasts: those of its replicates, and both values of a missing lag."""

    site: Int[Array, " rows"]
    design: Design
    lags: Float[Array, "#rows #T pasts L"]
    weights: Float[Array, "rows T pasts"]
    past: Past = static()

    def draw(
        self, target: Target, chain: Chain
    ) -> tuple[Float[Array, "rows T"], Float[Array, "T r"], Float[Array, " k"]]:
        """p, ξ and u."""
        latent, u, _ = target.latent(chain.blocks.position, chain.shared)
        logit = self.past.absorb(self.design @ u + latent.T[self.site, :, None], self.lags)
        p = jnp.sum(self.weights * jax.nn.sigmoid(logit), axis=-1)
        return p, target.coordinates(chain.blocks.position, chain.shared)[0], u


@jax.jit
def _design(training: Training, field: Field, lags: Float[Array, "#rows #T pasts L"]) -> Design:
    inputs = training.sites[training.site]
    terms = training.terms.design(inputs[:, None, None], lags, training.scaling)
    return Design(field.features_by_row(inputs, training.locations.steps, lags), terms)


@jax.jit
def _pattern_weights(
    training: Training, field: Field, design: Design, u: Float[Array, " k"], logit: PerCell
) -> Float[Array, "rows T pasts"]:
    """Missing lags are weighted by their probability at the mode. Empty replicates do not count."""
    latent = logit - Design(field.features(training.locations), training.design) @ u
    past, patterns = training.terms.past, lag_patterns(training.terms.order)[None, None]
    p = jax.nn.sigmoid(past.absorb(design @ u + latent[..., 0].T[training.site, :, None], patterns))
    successes, trials = (x.mT[:, :, None] for x in (training.responses.successes, training.responses.trials))
    present = (trials.sum(axis=1, keepdims=True) > 0) | (trials.sum(axis=(1, 3), keepdims=True) == 0)
    return jnp.sum(state_weights(p[..., None], successes, trials, past) * present, -1) / present.sum(-1)


def build_readout(fitted: Fitted) -> Readout:
    training, field, past = fitted.training, fitted.approximation.field, fitted.training.terms.past
    responses, order, replicates = training.responses, past.order, training.responses.trials.shape[1]
    if past.is_known(responses) and replicates <= 2**order:
        lags = lagged(responses.successes, order, past.before).swapaxes(1, 2)
        design, weights = _design(training, field, lags), np.full(lags.shape[:3], 1 / replicates)
    else:
        cause = "Y has missing cells, or an unknown start"
        check_recursion(order, cause, "Lower the order, or predict without a posterior.")
        design = _design(training, field, lags := lag_patterns(order)[None, None])
        weights = _pattern_weights(training, field, design, fitted.approximation.shared, fitted.logit)
    return Readout(training.site, design, lags=lags, weights=weights, past=past)
