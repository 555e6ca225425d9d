"""From a chain's state to p at each training row."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jbgp._base.precision import launch
from jbgp._base.pytree import pytree, static
from jbgp._base.types import Array, PerCell
from jbgp._data.training import Training
from jbgp._effects.field import Field
from jbgp._memory.memory import Memory
from jbgp._memory.states import Tally, every_past, state_weights
from jbgp._record.fitted import Fitted
from jbgp._response.interface import Response
from jbgp._sampling.target import Position, Shared, Target
from jbgp._solvers.design import SharedDesign


@pytree
class Readout:
    """A row's p is an average over pasts: those of its replicates, and every one that a missing response allows."""

    site: Int[Array, " rows"]
    design: SharedDesign
    past: Float[Array, "#rows #T pasts L"]
    weights: Float[Array, "rows T pasts #replicates"]
    series: Int[Array, " rows #pasts #replicates"] | None  # the slots whose intercepts they get
    response: Response  # with any spread that it has after each past
    memory: Memory = static()

    def draw(
        self, target: Target, blocks: Position, shared: Shared, series: Float[Array, "slots 1"]
    ) -> tuple[Float[Array, "rows T"], Float[Array, "T r"], Float[Array, " k"]]:
        """Give p, ξ and u at one state of a chain."""
        latent, u, _ = target.latent(blocks, shared)
        eta = self.memory.absorb(self.design.predictor(u) + latent.T[self.site, :, None], self.past)[..., None]
        intercepts = target.at(series).intercepts
        if intercepts is not None:
            eta += intercepts.values(u - target.shared).ravel()[self.series][:, None]
        p = jnp.sum(self.weights * self.response.with_last_axis().mean(eta), axis=(-2, -1))
        xi, _ = target.coordinates(blocks, shared)
        return p, xi, u


def _design(training: Training, field: Field, past: Float[Array, "#rows #T pasts L"]) -> SharedDesign:
    """Build the design at the training rows, after these pasts."""
    features = field.features_by_row(training.sites[training.site], training.locations.steps, past)
    return SharedDesign(features, training.design_by_row(past))


def _state_weights(
    training: Training, field: Field, design: SharedDesign, u: Float[Array, " k"], eta: PerCell
) -> Float[Array, "rows T pasts #replicates"]:
    """Weigh each replicate's states by filtering it at the mode. Empty replicates do not count."""
    memory = training.memory
    unshared = eta - SharedDesign(field.features(training.locations), training.design).predictor(u)
    slots = training.site[:, None] * unshared.shape[2] if training.series is None else training.series
    of_series = unshared.reshape(len(unshared), -1)[:, slots].swapaxes(0, 1)[:, :, None]
    in_each_state = memory.absorb(design.predictor(u)[..., None] + of_series, every_past(memory.order))

    totals = training.responses.totals.mT[:, :, None]
    trials = training.responses.trials.mT[:, :, None]
    tally = Tally.of(totals, trials)
    weights = state_weights(memory.response.chance(tally.values, in_each_state, None), tally.counts, memory)
    counts = (trials.sum(axis=1, keepdims=True) > 0) | (trials.sum(axis=(1, 3), keepdims=True) == 0)
    weights = weights * counts / counts.sum(axis=-1, keepdims=True)
    return weights.sum(axis=-1, keepdims=True) if training.series is None else weights


def build_readout(fitted: Fitted) -> Readout:
    """Average over the replicates' own pasts if those are known and few, and otherwise over every state.

    A memory that lists no states has the pasts that the fit gave its cells.
    """
    training = fitted.training
    field = fitted.approximation.field
    memory = training.memory
    series = training.series
    replicates = training.responses.trials.shape[1]
    weights: Array
    are_few = replicates <= memory.state_count or series is not None
    if memory.state_count == np.inf or (training.responses.complete and not memory.stationary and are_few):
        past = memory.pasts_along(training.responses)
        if memory.summaries:
            by_slot = training.cells.past.reshape(fitted.steps, -1, training.cells.past.shape[-1])
            past = by_slot[:, training.slots].swapaxes(0, 1)
        design = launch(_design, training, field, past)
        weights = np.full((*past.shape[:3], 1), 1 / replicates)
        slots = None if series is None else series[..., None]
    else:
        past = every_past(memory.order)
        design = launch(_design, training, field, past)
        weights = launch(_state_weights, training, field, design, fitted.approximation.shared, fitted.eta)
        slots = None if series is None else series[:, None]
    inputs = training.sites[training.site][:, None, None]
    response = training.terms.response_at(training.noise, inputs, training.locations.steps[:, None], past)
    return Readout(training.site, design, past, weights, slots, response, memory)
