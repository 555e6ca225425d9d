"""The covariance of weighted sums of the emulator's errors. Those at different cells do not average out."""

import jax.numpy as jnp
from jaxtyping import Float

from jbgp._base.types import Array, Lags
from jbgp._data.covariates import Points
from jbgp._kernels.process import covariance_of_sums
from jbgp._prediction.latent import Emulator, Latent


def learnable_covariance(
    emulator: Emulator,
    points: Points,
    lags: Lags,
    latent: Latent,
    directions: Float[Array, "rows steps pasts q"],
    groups: Float[Array, "g rows"],
    same_z: Float[Array, " #rows"],
) -> Float[Array, "g q g q"]:
    """That of the errors that more runs would reduce, in q sums over each of g groups of rows.

    A row has the training runs' Z_t where `same_z` is 1. `latent` must have it wherever any row does.
    """
    fit = emulator.approximation
    inputs = points.inputs
    steps = directions.shape[1]
    field = fit.field
    known = min(steps, len(fit.weights))
    by_step = same_z[:, None, None] * directions[:, :known].sum(axis=2)
    past_loading = jnp.broadcast_to(latent.past_loading, (*directions.shape[:3], latent.past_loading.shape[-1]))
    by_row = jnp.einsum("ntq,ntk->nqk", by_step, latent.step_loading[:, :known])
    common = jnp.tensordot(groups, by_row + jnp.einsum("ntsq,ntsk->nqk", directions, past_loading), 1)

    projected = jnp.einsum("gn,ntq,nr->gqtr", groups, by_step, field.transient.features(inputs))
    rest = covariance_of_sums(field.transient.process.covariance(inputs, inputs), by_step, groups)
    rest -= jnp.tensordot(jnp.einsum("gqta,tab->gqtb", projected, fit.reduction[:known]), projected, ((2, 3), (2, 3)))
    rest = sum((effect.omitted(inputs, steps).covariance(lags, directions, groups) for effect in field.effects), rest)
    return jnp.einsum("gqk,hpk->gqhp", common, common) + emulator.widening * rest


def error_covariance(
    emulator: Emulator,
    points: Points,
    lags: Lags,
    latent: Latent,
    directions: Float[Array, "rows steps pasts q"],
    same_z: bool,
) -> tuple[Float[Array, "q q"], Float[Array, "q q"]]:
    """For q sums over all rows: the learnable part; and that of the nugget and of any Z_t that is drawn anew."""
    fit = emulator.approximation
    by_step = directions.sum(axis=2)
    whole = jnp.ones((1, len(directions)))
    learnable = learnable_covariance(emulator, points, lags, latent, directions, whole, jnp.full(1, float(same_z)))
    prior = fit.field.transient.process.covariance(points.inputs, points.inputs)
    anew = covariance_of_sums(prior, by_step[:, len(fit.weights) * same_z :], whole)[0, :, 0]
    anew += fit.field.nugget * jnp.einsum("ntq,ntp->qp", by_step, by_step)
    return learnable[0, :, 0], emulator.widening * anew
