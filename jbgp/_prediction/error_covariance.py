"""The covariance of weighted sums of the emulator's errors. Those at different cells do not average out."""

import jax.numpy as jnp
from jaxtyping import Float

from jbgp._base.types import Array, Pasts
from jbgp._data.covariates import Points
from jbgp._kernels.process import covariance_of_sums
from jbgp._prediction.emulator import Emulator
from jbgp._prediction.latent import Latent


def learnable_covariance(
    emulator: Emulator,
    points: Points,
    past: Pasts,
    latent: Latent,
    directions: Float[Array, "rows steps pasts q"],
    groups: Float[Array, "g rows"],
    same_z: Float[Array, " #rows"],
) -> Float[Array, "g q g q"]:
    """Give the covariance of the errors that more runs would reduce, in q sums over each of g groups of rows.

    `directions` holds the sums' weights. A row has the training runs' Z_t where `same_z` is 1, and `latent` must have
    it wherever any row does.
    """
    field = emulator.field
    inputs = points.inputs
    steps = directions.shape[1]
    known = emulator.known_steps(steps, same_z=True)
    by_step = same_z[:, None, None] * directions[:, :known].sum(axis=2)

    # The errors of the shared unknowns reach every cell through its loading.
    past_loading = jnp.broadcast_to(latent.past_loading, (*directions.shape[:3], latent.past_loading.shape[-1]))
    loading = jnp.einsum("ntq,ntk->nqk", by_step, latent.step_loading[:, :known])
    loading += jnp.einsum("ntsq,ntsk->nqk", directions, past_loading)
    loading = jnp.tensordot(groups, loading, 1)

    # Given those, each step's Z_t has its prior covariance less what the data explain.
    projected = jnp.einsum("gn,ntq,nr->gqtr", groups, by_step, field.transient.features(inputs))
    reduced = jnp.einsum("gqta,tab->gqtb", projected, emulator.approximation.reduction[:known])
    rest = covariance_of_sums(field.transient.process.covariance(inputs, inputs), by_step, groups)
    rest -= jnp.tensordot(reduced, projected, ((2, 3), (2, 3)))
    for effect in field.effects:
        rest += effect.omitted(inputs, steps).covariance(past, directions, groups)
    return jnp.einsum("gqk,hpk->gqhp", loading, loading) + emulator.widening * rest


def error_covariance(
    emulator: Emulator,
    points: Points,
    past: Pasts,
    latent: Latent,
    directions: Float[Array, "rows steps pasts q"],
    same_z: bool,
) -> tuple[Float[Array, "q q"], Float[Array, "q q"]]:
    """Give the covariance of q sums over all rows, in two parts.

    The first is what more runs would reduce. The second is that of the nugget, and of any Z_t that is drawn anew.
    """
    field = emulator.field
    by_step = directions.sum(axis=2)
    all_rows = jnp.ones((1, len(directions)))
    learnable = learnable_covariance(emulator, points, past, latent, directions, all_rows, jnp.full(1, float(same_z)))
    prior = field.transient.process.covariance(points.inputs, points.inputs)
    known = emulator.known_steps(directions.shape[1], same_z)
    anew = covariance_of_sums(prior, by_step[:, known:], all_rows)[0, :, 0]
    anew += field.nugget * jnp.einsum("ntq,ntp->qp", by_step, by_step)
    return learnable[0, :, 0], emulator.widening * anew
