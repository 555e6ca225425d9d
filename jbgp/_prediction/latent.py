"""The distribution of the logit at new inputs, for each step and each past."""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jbgp._base.devices import Reused, cached
from jbgp._base.precision import is_traced, namespace
from jbgp._base.pytree import pytree, static
from jbgp._base.types import Array, Inputs, Lags, Scalar
from jbgp._data.covariates import Points
from jbgp._data.terms import Scaling, Terms
from jbgp._effects.field import Field
from jbgp._iteration.approximation import Approximation
from jbgp._iteration.ensemble import Ensemble, Node
from jbgp._kernels.fixed_normals import FixedNormals
from jbgp._kernels.process import smooth_root, squared_norm
from jbgp._record.fitted import Fitted
from jbgp._sampling.posterior import Draws
from jbgp._solvers.design import Design


@pytree
class Emulator(Reused):
    """The part of a model that prediction reads. Inputs to its methods are scaled."""

    approximation: Approximation
    scaling: Scaling
    terms: Terms = static()
    ensemble: Ensemble | None = None

    @classmethod
    def of(cls, fitted: Fitted, *arguments: object) -> "Emulator":
        """Only a traced call can be in float32, so a concrete one leaves the largest rotated form behind."""
        if is_traced(fitted, arguments):
            return cls._with(fitted, fitted.approximation)
        return cached(
            fitted, "emulator", lambda: cls._with(fitted, dataclasses.replace(fitted.approximation, rotated=None))
        )

    @classmethod
    def _with(cls, fitted: Fitted, fit: Approximation) -> "Emulator":
        emulator = cls(fit, fitted.training.scaling, fitted.training.terms, fitted.ensemble)
        if fitted.ensemble is None or fit.field.series_variance is None:
            return emulator
        return emulator.with_series_variance(fitted.ensemble.series_variance)

    def with_series_variance(self, variance: Scalar | None) -> "Emulator":
        field = dataclasses.replace(self.approximation.field, series_variance=variance)
        return dataclasses.replace(self, approximation=dataclasses.replace(self.approximation, field=field))

    @property
    def widening(self) -> Scalar:
        return 1.0 if self.ensemble is None else self.ensemble.widening

    def typical(self) -> "Emulator":
        """That of a series whose intercept is 0."""
        return self if self.approximation.field.series_variance is None else self.with_series_variance(None)

    def terms_at(self, points: Points, lags: Lags) -> Float[Array, " rows #steps pasts m"]:
        return self.terms.design(points.inputs[:, None, None], lags, points.covariates[:, :, None], self.scaling)

    def design(self, field: Field, points: Points, lags: Lags, steps: int) -> Design:
        features = field.features_by_row(points.inputs, jnp.arange(steps, dtype=points.inputs.dtype), lags)
        return Design(features, self.terms_at(points, lags))

    def _means(
        self, fit: Node | Approximation, points: Points, lags: Lags, steps: int, known: int
    ) -> tuple[Float[Array, "rows steps"], Float[Array, " rows #steps pasts"]]:
        field = fit.field
        inputs = points.inputs
        transient = pad_steps(field.transient.features(inputs) @ fit.weights[:known].T, steps)
        effects = field.times_by_row(inputs, jnp.arange(steps, dtype=inputs.dtype), lags, fit.shared[: field.rank])
        return transient, effects + self.terms_at(points, lags) @ fit.shared[field.rank :]

    def node_means(
        self, ensemble: Ensemble, points: Points, lags: Lags, steps: int, known: int
    ) -> tuple[Float[Array, "rows steps J"], Float[Array, " rows #steps pasts J"]]:
        """At each node, the mean of Z_t, which is 0 after the `known` steps; and that of the rest of the logit."""
        parts = lax.map(lambda node: self._means(node, points, lags, steps, known), ensemble.nodes)
        return jnp.moveaxis(parts[0], 0, -1), jnp.moveaxis(parts[1], 0, -1)

    def node_offsets(
        self, ensemble: Ensemble, points: Points, lags: Lags, steps: int, same_z: bool = True
    ) -> Float[Array, "rows steps pasts J"]:
        """√widening times a draw of the logit at the centre, plus one of these, is a draw at that node."""
        known = min(steps, len(self.approximation.weights)) if same_z else 0
        transient, rest = self.node_means(ensemble, points, lags, steps, known)
        central, central_rest = self._means(self.approximation, points, lags, steps, known)
        return transient[:, :, None] + rest - ensemble.widening**0.5 * (central[..., None] + central_rest)[..., None]


@pytree
class SeriesFactor:
    """A new series' logit is the mean + `loading` · f + noise of variance `rest`, where f is standard normal.

    f stands for its intercept plus the emulator's average error there, since its history cannot tell them apart.
    """

    variance: Scalar  # of the intercept alone
    loading: Float[Array, "rows steps pasts"]
    rest: Float[Array, "rows steps pasts"]


@pytree
class Latent:
    """The logit under the Gaussian approximation, split by the source of its uncertainty.

    For step t and past s the logit is mean + loading · e + noise, where e is standard normal and common to
    all inputs and steps. `loading` is kept as a part for each step plus a part for each past. Any
    intercept is not in it, but in `series`.
    """

    mean: Float[Array, "rows steps pasts"]
    step_loading: Float[Array, "rows steps k"]
    past_loading: Float[Array, " rows #steps pasts k"]
    own_variance: Float[Array, "rows steps"]  # of Z_t given u, and the nugget
    omitted_variance: Float[Array, " rows #steps"]  # of the part of the effects that u leaves out
    series: SeriesFactor | None = None

    @property
    def variance(self) -> Float[Array, "rows steps pasts"]:
        by_step = self.own_variance + self.omitted_variance + squared_norm(self.step_loading)
        if self.past_loading.shape[1] == 1:
            cross = jnp.einsum("ntk,nsk->nts", self.step_loading, self.past_loading[:, 0])
        else:
            cross = jnp.einsum("ntk,ntsk->nts", self.step_loading, self.past_loading)
        return jnp.maximum(by_step[..., None] + 2 * cross + squared_norm(self.past_loading), 0.0)

    @property
    def deviation(self) -> Float[Array, "rows steps pasts"]:
        return smooth_root(self.variance)

    @property
    def whole_variance(self) -> Float[Array, "rows steps pasts"]:
        """With that of a new series' intercept."""
        return self.variance if self.series is None else self.variance + self.series.variance

    def along(
        self, direction: Float[Array, "rows k"], lasting: Float[Array, " rows"]
    ) -> Float[Array, "rows steps pasts"]:
        """Its loading on direction · e plus a term of variance `lasting` that is in every cell, once standardised."""
        covariance = jnp.einsum("ntk,nk->nt", self.step_loading, direction)[..., None]
        covariance += jnp.einsum("ntsk,nk->nts", self.past_loading, direction) + lasting[:, None, None]
        return covariance / jnp.sqrt(squared_norm(direction) + lasting + jnp.finfo(lasting.dtype).eps)[:, None, None]


def pad_steps(array: Float[Array, "rows _ *rest"], steps: int) -> Float[Array, "rows {steps} *rest"]:
    """Zeros along axis 1 for the steps where the data say nothing about Z_t."""
    return namespace(array).pad(array, [(0, 0), (0, steps - array.shape[1])] + [(0, 0)] * (array.ndim - 2))


def _quadratic_forms(matrices: Float[Array, "T r r"], rows: Float[Array, "rows r"]) -> Float[Array, "rows T"]:
    """c′ M_t c for each row c."""
    smoothed = rows @ matrices.reshape(-1, rows.shape[1]).T
    return jnp.einsum("ntr,nr->nt", smoothed.reshape(len(rows), len(matrices), rows.shape[1]), rows)


def _blocks_at(
    fit: Approximation, inputs: Inputs, steps: int
) -> tuple[Float[Array, "rows steps"], Float[Array, "rows steps k"], Float[Array, "rows steps"]]:
    """Z_t given u at the first `steps`: its mean, its coupling to u and its variance."""
    basis = fit.field.transient
    weights = fit.weights[:steps]
    coupling = fit.coupling[:steps]
    if fit.rotated is None or inputs.dtype != jnp.float32:
        features = basis.features(inputs)
        variance = basis.process.diagonal(inputs)[:, None] - _quadratic_forms(fit.reduction[:steps], features)
        return features @ weights.T, jnp.einsum("nr,trk->ntk", features, coupling), variance
    rotated = fit.rotated.reduction
    change, prior = rotated.split(basis, inputs)
    along = change @ rotated.axes
    explained = 2 * along @ rotated.at_centre[:steps].T + _quadratic_forms(rotated.matrix[:steps], along)
    return (
        fit.rotated.weights[:steps] + change @ weights.T,
        fit.rotated.coupling[:steps] + jnp.einsum("nr,trk->ntk", change, coupling),
        prior[:, None] + rotated.left[:steps] - explained,
    )


def _series_factor(emulator: Emulator, points: Points, latent: Latent, variance: Scalar, same_z: bool) -> SeriesFactor:
    """The average error is that over the fitted steps after the initial past, so no history can change it."""
    fit = emulator.approximation
    past = emulator.terms.past
    central = Points(points.inputs, 0 * points.covariates[:, :1])
    first = jnp.full((1, 1, 1, past.order), past.before)
    usual = gaussian_latent(emulator.typical(), central, first, len(fit.weights), same_z)
    direction = usual.step_loading.mean(axis=1) + usual.past_loading.mean(axis=(1, 2))
    loading = latent.along(direction, fit.field.lasting_variance(points.inputs) + variance)
    return SeriesFactor(variance, loading, jnp.maximum(latent.variance + variance - loading**2, 0.0))


def _averaged(emulator: Emulator, ensemble: Ensemble, points: Points, lags: Lags, centre: Latent, known: int) -> Latent:
    """The normal with the ensemble's moments. The scatter of the nodes' means is an error that all cells share."""
    means = emulator.node_means(ensemble, points, lags, centre.mean.shape[1], known)
    (transient, by_step), (rest, by_past) = map(ensemble.average, means)
    shape = jnp.broadcast_shapes(centre.past_loading.shape[:3], by_past.shape[:3])
    root = ensemble.widening**0.5
    by_pasts = [jnp.broadcast_to(part, (*shape, part.shape[3])) for part in (root * centre.past_loading, by_past)]
    return Latent(
        mean=emulator.terms.past.absorb(rest + transient[..., None], lags),
        step_loading=jnp.concatenate([root * centre.step_loading, by_step], axis=2),
        past_loading=jnp.concatenate(by_pasts, axis=3),
        own_variance=ensemble.widening * centre.own_variance,
        omitted_variance=ensemble.widening * centre.omitted_variance,
    )


def gaussian_latent(emulator: Emulator, points: Points, lags: Lags, steps: int, same_z: bool = True) -> Latent:
    """Without `same_z`, every step has a fresh Z_t, as the steps past T always do."""
    fit = emulator.approximation
    inputs = points.inputs
    field = fit.field
    known = min(steps, len(fit.weights)) if same_z else 0
    transient, coupling, own = (pad_steps(part, steps) for part in _blocks_at(fit, inputs, known))
    own = jnp.where(jnp.arange(steps) < known, own, field.transient.process.diagonal(inputs)[:, None])
    design = emulator.design(field, points, lags, steps)
    latent = Latent(
        mean=emulator.terms.past.absorb(design @ fit.shared + transient[..., None], lags),
        step_loading=-coupling @ fit.root,
        past_loading=design @ fit.root,
        own_variance=own + field.nugget,
        omitted_variance=field.omitted_variance(inputs, steps),
    )
    if emulator.ensemble is not None:
        latent = _averaged(emulator, emulator.ensemble, points, lags, latent, known)
    if field.series_variance is None:
        return latent
    return dataclasses.replace(latent, series=_series_factor(emulator, points, latent, field.series_variance, same_z))


def omitted_draws(
    field: Field, inputs: Inputs, lags: Lags, steps: int, normals: FixedNormals
) -> Float[Array, "#rows #steps #pasts #draws"]:
    """Draws of what the effects leave out, for each input taken alone."""
    total = jnp.zeros((1, 1, 1, 1))
    for place, effect in enumerate(field.effects):
        omitted = effect.omitted(inputs, steps)
        total += omitted.one_by_one(normals(f"effect {place}", omitted.scale.shape[1:]), lags)
    return total


def sampled_latent(
    emulator: Emulator, draws: Draws, points: Points, lags: Lags, steps: int, jointly: bool = False, same_z: bool = True
) -> tuple[Float[Array, "rows steps pasts draws"], Float[Array, "rows steps 1 1"]]:
    """The paper's Lemma 4.1: the logit's mean for each draw, and its variance.

    What the effects leave out is correlated over time. Each draw gets its own value of it where steps are wanted
    `jointly`, or depend strongly on each other. Elsewhere it joins the variance, which adds no Monte Carlo error.
    """
    field = draws.field
    inputs = points.inputs
    known = min(steps, draws.transient.shape[1]) if same_z else 0
    leftover = field.transient.leftover(inputs)
    transient = pad_steps(jnp.einsum("nr,jtr->ntj", leftover.features, draws.transient[:, :known]), steps)
    mean = emulator.design(field, points, lags, steps) @ draws.shared.T + transient[:, :, None]
    own = jnp.where(jnp.arange(steps) < known, leftover.variance[:, None], leftover.process.diagonal(inputs)[:, None])
    tied = field.series_variance is not None or (emulator.terms.past.absorbing is not None and lags.shape[2] > 1)
    if field.varying or (field.effects and (jointly or tied)):
        mean += omitted_draws(field, inputs, lags, steps, FixedNormals(0, len(draws.shared)))
    else:
        own += field.omitted_variance(inputs, steps)
    ensemble = emulator.ensemble
    if ensemble is not None:
        offsets = emulator.node_offsets(ensemble, points, lags, steps, same_z)
        mean = ensemble.widening**0.5 * mean + offsets[..., ensemble.allot(len(draws.shared))]
    return emulator.terms.past.absorb(mean, lags), emulator.widening * (own + field.nugget)[..., None, None]
