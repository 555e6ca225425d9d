"""The covariance of weighted sums of the emulator's errors. Those at different cells do not average out."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Float

from jbgp._base.pytree import pytree
from jbgp._base.types import Array, Inputs, Pasts, Scalar
from jbgp._data.covariates import Points
from jbgp._kernels.process import covariance_of_sums
from jbgp._prediction.emulator import Emulator
from jbgp._prediction.latent import Latent, gaussian_latent


@pytree
class ErrorSums:
    """The weight that each of q sums puts on each source of the emulator's error, row by row.

    The pasts have been summed out, so rows with different numbers of them can be joined.
    """

    shared: Float[Array, "rows q k"]  # on the errors of the shared unknowns
    transient: Float[Array, "rows known q"]  # on Z_t, at the steps that were fitted
    omitted: tuple[Any, ...]  # for each effect, on the GPs that make up what its features leave out


def error_sums(
    emulator: Emulator,
    points: Points,
    past: Pasts,
    latent: Latent,
    directions: Float[Array, "rows steps pasts q"],
    same_z: Scalar | float,
) -> ErrorSums:
    """Trace the sums whose weights are `directions` back to the sources of error.

    `same_z` is 1 if the rows have the training runs' Z_t, which `latent` must then have too, and is otherwise 0.
    """
    steps = directions.shape[1]
    known = emulator.known_steps(steps, same_z=True)
    by_step = same_z * directions[:, :known].sum(axis=2)
    past_loading = jnp.broadcast_to(latent.past_loading, (*directions.shape[:3], latent.past_loading.shape[-1]))
    shared = jnp.einsum("ntq,ntk->nqk", by_step, latent.step_loading[:, :known])
    shared += jnp.einsum("ntsq,ntsk->nqk", directions, past_loading)
    past = emulator.with_drivers(points, past)
    effects = emulator.field.effects
    omitted = (effect.omitted(points.inputs, steps).weights_of_copies(past, directions) for effect in effects)
    return ErrorSums(shared, by_step, tuple(omitted))


def learnable_covariance(
    emulator: Emulator, inputs: Inputs, sums: ErrorSums, groups: Float[Array, "g rows"]
) -> Float[Array, "g q g q"]:
    """Give the covariance of the errors that more runs would reduce, in the sums over each of g groups of rows."""
    field = emulator.field
    by_step = sums.transient
    known = by_step.shape[1]
    loading = jnp.tensordot(groups, sums.shared, 1)

    # Given the shared unknowns, each step's Z_t has its prior covariance less what the data explain.
    projected = jnp.einsum("gn,ntq,nr->gqtr", groups, by_step, field.transient.features(inputs))
    reduced = jnp.einsum("gqta,tab->gqtb", projected, emulator.approximation.reduction[:known])
    rest = covariance_of_sums(field.transient.process.covariance(inputs, inputs), by_step, groups)
    rest -= jnp.tensordot(reduced, projected, ((2, 3), (2, 3)))
    for effect, weights in zip(field.effects, sums.omitted, strict=True):
        # The GP over the inputs is the same for any number of steps, so one will do.
        over_inputs = effect.omitted(inputs, 1).over_inputs
        rest += covariance_of_sums(over_inputs.covariance(), weights, groups)
    return jnp.einsum("gqk,hpk->gqhp", loading, loading) + emulator.widening * rest


def error_covariance(
    emulator: Emulator,
    points: Points,
    past: Pasts,
    directions: Float[Array, "rows steps pasts q"],
    same_z: bool,
) -> tuple[Float[Array, "q q"], Float[Array, "q q"]]:
    """Give the covariance of q sums over all rows, in two parts.

    The first is what more runs would reduce. The second is that of the nugget, and of any Z_t that is drawn anew.
    """
    field = emulator.field
    latent = gaussian_latent(emulator, points, past, directions.shape[1], same_z)
    by_step = directions.sum(axis=2)
    all_rows = jnp.ones((1, len(directions)))
    sums = error_sums(emulator, points, past, latent, directions, float(same_z))
    learnable = learnable_covariance(emulator, points.inputs, sums, all_rows)
    prior = field.transient.process.covariance(points.inputs, points.inputs)
    known = emulator.known_steps(directions.shape[1], same_z)
    anew = covariance_of_sums(prior, by_step[:, known:], all_rows)[0, :, 0]
    anew += field.nugget * jnp.einsum("ntq,ntp->qp", by_step, by_step)
    return learnable[0, :, 0], emulator.widening * anew
