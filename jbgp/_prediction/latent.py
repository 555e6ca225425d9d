"""The normal distribution of the linear predictor η at new inputs, for each step and each past."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Float

from jbgp._base.arithmetic import squared_norm
from jbgp._base.pytree import pytree
from jbgp._base.types import Array, Pasts, Scalar
from jbgp._data.covariates import Points
from jbgp._iteration.ensemble import Ensemble
from jbgp._prediction.emulator import Emulator, pad_steps
from jbgp._solvers.design import SharedDesign


@pytree
class SeriesFactor:
    """A new series' η is its mean, plus `loading` times one standard normal factor, plus noise of variance `rest`.

    The factor stands for the series' intercept together with the emulator's average error there, since its history
    cannot tell them apart.
    """

    variance: Scalar  # of the intercept alone
    loading: Float[Array, "rows steps pasts"]
    rest: Float[Array, "rows steps pasts"]


@pytree
class Latent:
    """η under the Gaussian approximation, split by the source of its uncertainty.

    In each cell it is mean + loading · e + noise, where e is a standard normal vector that all inputs and steps share.
    The loading is kept as a part for each step plus a part for each past. Any intercept is not in it, but in `series`.
    """

    mean: Float[Array, "rows steps pasts"]
    step_loading: Float[Array, "rows steps k"]
    past_loading: Float[Array, " rows #steps pasts k"]
    own_variance: Float[Array, "rows steps"]  # of Z_t given u, and the nugget
    omitted_variance: Float[Array, " rows #steps #pasts"]  # of the part of the effects that u leaves out
    response: Any  # with any spread that it has in each cell
    series: SeriesFactor | None = None

    @property
    def variance(self) -> Float[Array, "rows steps pasts"]:
        """The variance of η. The square of the loading is expanded, so that the loading is never formed whole."""
        by_step = self.own_variance + squared_norm(self.step_loading)
        if self.past_loading.shape[1] == 1:
            cross = jnp.einsum("ntk,nsk->nts", self.step_loading, self.past_loading[:, 0])
        else:
            cross = jnp.einsum("ntk,ntsk->nts", self.step_loading, self.past_loading)
        by_past = self.omitted_variance + squared_norm(self.past_loading)
        return jnp.maximum(by_step[..., None] + 2 * cross + by_past, 0.0)

    @property
    def whole_variance(self) -> Float[Array, "rows steps pasts"]:
        """The variance of η with that of a new series' intercept."""
        return self.variance if self.series is None else self.variance + self.series.variance

    def shifted(self, shift: Float[Array, "#rows #steps #pasts"] | None) -> "Latent":
        """Add any shift to the mean."""
        return self if shift is None else dataclasses.replace(self, mean=self.mean + shift)

    def along(
        self, direction: Float[Array, "rows k"], lasting: Float[Array, " rows"]
    ) -> Float[Array, "rows steps pasts"]:
        """Give the covariance of η with one standardised factor at each input.

        That factor is direction · e, plus a term of variance `lasting` that is part of η in every cell.
        """
        covariance = jnp.einsum("ntk,nk->nt", self.step_loading, direction)[..., None]
        covariance += jnp.einsum("ntsk,nk->nts", self.past_loading, direction) + lasting[:, None, None]
        variance = squared_norm(direction) + lasting + jnp.finfo(lasting.dtype).eps
        return covariance / jnp.sqrt(variance)[:, None, None]


def _series_factor(emulator: Emulator, points: Points, latent: Latent, variance: Scalar, same_z: bool) -> SeriesFactor:
    """Split off the factor that a new series' history informs.

    The emulator's average error is taken over the fitted steps, after the first past and at central covariates, so
    that no history can change what the factor is.
    """
    memory = emulator.memory
    central = Points(points.inputs, 0 * points.covariates[:, :1])
    first_past = memory.features(memory.start)[None, None, None]
    usual = gaussian_latent(emulator.typical(), central, first_past, emulator.steps, same_z)
    direction = usual.step_loading.mean(axis=1) + usual.past_loading.mean(axis=(1, 2))
    loading = latent.along(direction, emulator.field.lasting_variance(points.inputs) + variance)
    return SeriesFactor(variance, loading, jnp.maximum(latent.variance + variance - loading**2, 0.0))


def _averaged(
    emulator: Emulator, ensemble: Ensemble, points: Points, past: Pasts, centre: Latent, known: int
) -> Latent:
    """Give the normal that has the ensemble's moments. The scatter of its nodes' means is one more shared error."""
    transient, rest = emulator.node_means(points, past, centre.mean.shape[1], known)
    transient, scatter_by_step = ensemble.average(transient)
    rest, scatter_by_past = ensemble.average(rest)
    scale = ensemble.widening**0.5
    shape = jnp.broadcast_shapes(centre.past_loading.shape[:3], scatter_by_past.shape[:3])
    by_past = [
        jnp.broadcast_to(part, (*shape, part.shape[3])) for part in (scale * centre.past_loading, scatter_by_past)
    ]
    # Any padding stays last, where it does not change which fixed normal each error gets.
    is_padding = ~emulator.approximation.root.any(axis=0)
    order = jnp.argsort(jnp.pad(is_padding, (0, len(ensemble.shares))), stable=True)
    return Latent(
        mean=emulator.memory.absorb(rest + transient[..., None], past),
        step_loading=jnp.concatenate([scale * centre.step_loading, scatter_by_step], axis=2)[..., order],
        past_loading=jnp.concatenate(by_past, axis=3)[..., order],
        own_variance=ensemble.widening * centre.own_variance,
        omitted_variance=ensemble.widening * centre.omitted_variance,
        response=centre.response,
    )


def gaussian_latent(emulator: Emulator, points: Points, past: Pasts, steps: int, same_z: bool = True) -> Latent:
    """Give η at the first `steps`. Without `same_z`, every step has a fresh Z_t, as the steps past T always do."""
    fit = emulator.approximation
    field = emulator.field
    inputs = points.inputs
    past = emulator.with_drivers(points, past)
    known = emulator.known_steps(steps, same_z)
    transient, coupling, variance = (pad_steps(part, steps) for part in fit.transient_at(inputs, known))
    variance = jnp.where(jnp.arange(steps) < known, variance, field.transient.process.diagonal(inputs)[:, None])
    features = field.features_by_row(inputs, jnp.arange(steps, dtype=inputs.dtype), past)
    design = SharedDesign(features, emulator.design(points, past))
    latent = Latent(
        mean=emulator.memory.absorb(design.predictor(fit.shared) + transient[..., None], past),
        step_loading=-coupling @ fit.root,
        past_loading=design.times(fit.root),
        own_variance=variance + field.nugget,
        omitted_variance=field.omitted_variance(inputs, steps, past),
        response=emulator.response_by_row(points, steps, past),
    )
    if emulator.ensemble is not None:
        latent = _averaged(emulator, emulator.ensemble, points, past, latent, known)
    if field.series_variance is None:
        return latent
    return dataclasses.replace(latent, series=_series_factor(emulator, points, latent, field.series_variance, same_z))
