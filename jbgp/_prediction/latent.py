"""The distribution of the logit at new inputs, for each step and each past."""

import dataclasses

import jax.numpy as jnp

from jbgp._base.precision import is_traced
from jbgp._base.pytree import Array, pytree, static
from jbgp._data.terms import Scaling, Terms
from jbgp._fitting.approximation import Approximation
from jbgp._fitting.model import Model
from jbgp._kernels.process import squared_norm
from jbgp._solvers.prior import Field


@pytree
class Emulator:
    """The part of a model that prediction reads. Inputs to its methods are scaled."""

    approximation: Approximation
    scaling: Scaling
    terms: Terms = static()

    @classmethod
    def of(cls, model: Model, *arguments: object) -> "Emulator":
        """Only a traced call can be in float32, so a concrete one leaves the largest turned form behind."""
        fit = model._approximation
        fit = fit if is_traced(model, arguments) else dataclasses.replace(fit, turned=None)
        return cls(fit, model._training.scaling, model._training.terms)

    def design(self, inputs: Array, lags: Array) -> Array:
        """(n, T or 1, pasts, m), for lags (n or 1, T or 1, pasts, order)."""
        return self.terms.design(inputs[:, None, None], lags, self.scaling)


@pytree
class Draws:
    """Posterior draws of ξ (J, T, r) and u (J, k), and the field that they multiply."""

    field: Field
    transient: Array
    shared: Array


@pytree
class Latent:
    """The logit under the Gaussian approximation, split by the source of its uncertainty.

    For step t and past s the logit is mean + loading · e + noise, where e is standard normal and common to
    all inputs and steps. `loading` is kept as a part for each step plus a part for each past.
    """

    mean: Array  # (n, T, pasts)
    step_loading: Array  # (n, T, k)
    past_loading: Array  # (n, T or 1, pasts, k)
    own_variance: Array  # (n, T): of Z_t given u, and the nugget
    lasting_variance: Array  # (n,): of the part of Z₀ that u leaves out

    @property
    def variance(self) -> Array:
        by_step = self.own_variance + self.lasting_variance[:, None] + squared_norm(self.step_loading)
        if self.past_loading.shape[1] == 1:
            cross = jnp.einsum("ntk,nsk->nts", self.step_loading, self.past_loading[:, 0])
        else:
            cross = jnp.einsum("ntk,ntsk->nts", self.step_loading, self.past_loading)
        return jnp.maximum(by_step[..., None] + 2 * cross + squared_norm(self.past_loading), 0.0)


def pad_steps(array: Array, steps: int) -> Array:
    """Zeros along axis 1 for the steps where the data say nothing about Z_t."""
    return jnp.pad(array, [(0, 0), (0, steps - array.shape[1])] + [(0, 0)] * (array.ndim - 2))


def _quadratic_forms(matrices: Array, rows: Array) -> Array:
    """c′ M_t c as (n, T), for matrices (T, r, r) and rows c (n, r)."""
    smoothed = rows @ matrices.reshape(-1, rows.shape[1]).T
    return jnp.einsum("ntr,nr->nt", smoothed.reshape(len(rows), len(matrices), rows.shape[1]), rows)


def _blocks_at(fit: Approximation, inputs: Array, steps: int) -> tuple[Array, Array, Array]:
    """Z_t given u at the first `steps`: its mean (n, steps), its coupling to u (n, steps, k) and its variance."""
    basis, weights, coupling = fit.field.transient, fit.weights[:steps], fit.coupling[:steps]
    if fit.turned is None or inputs.dtype != jnp.float32:
        features = basis.features(inputs)
        variance = basis.process.diagonal(inputs)[:, None] - _quadratic_forms(fit.reduction[:steps], features)
        return features @ weights.T, jnp.einsum("nr,trk->ntk", features, coupling), variance
    turned = fit.turned.reduction
    change, prior = turned.split(basis, inputs)
    along = change @ turned.axes
    explained = 2 * along @ turned.at_centre[:steps].T + _quadratic_forms(turned.matrix[:steps], along)
    return (
        fit.turned.weights[:steps] + change @ weights.T,
        fit.turned.coupling[:steps] + jnp.einsum("nr,trk->ntk", change, coupling),
        prior[:, None] + turned.left[:steps] - explained,
    )


def gaussian_latent(emulator: Emulator, inputs: Array, lags: Array, steps: int, same_z: bool = True) -> Latent:
    """Without `same_z`, every step has a fresh Z_t, as the steps past T always do."""
    fit = emulator.approximation
    field, rank = fit.field, fit.persistent_rank
    known = min(steps, len(fit.weights)) if same_z else 0
    transient, through_blocks, own = (pad_steps(part, steps) for part in _blocks_at(fit, inputs, known))
    persistent, lasting = field.persistent_part(inputs)
    design = emulator.design(inputs, lags)

    mean = design @ fit.beta + (transient + (persistent @ fit.shared[:rank])[:, None])[..., None]
    own = jnp.where(jnp.arange(steps) < known, own, field.transient.process.diagonal(inputs)[:, None])
    step_loading = (persistent @ fit.root[:rank])[:, None] - through_blocks @ fit.root
    return Latent(mean, step_loading, design @ fit.root[rank:], own + field.nugget, lasting)


def sampled_latent(emulator: Emulator, draws: Draws, inputs: Array, lags: Array, steps: int) -> tuple[Array, Array]:
    """The paper's Lemma 4.1 for each draw: means (n, T, pasts, J) and variances (n, T, 1, 1)."""
    field, rank = draws.field, emulator.approximation.persistent_rank
    known = min(steps, draws.transient.shape[1])
    features = field.transient.features(inputs)
    persistent, lasting = field.persistent_part(inputs)
    transient = pad_steps(jnp.einsum("nr,jtr->ntj", features, draws.transient[:, :known]), steps)
    latent = transient + (persistent @ draws.shared[:, :rank].T)[:, None]
    mean = emulator.design(inputs, lags) @ draws.shared[:, rank:].T + latent[:, :, None]
    own = jnp.where(
        jnp.arange(steps) < known,
        field.transient.leftover(inputs, features)[:, None],
        field.transient.process.diagonal(inputs)[:, None],
    )
    return mean, (own + field.nugget + lasting[:, None])[..., None, None]


def error_covariance(emulator: Emulator, inputs: Array, lags: Array, directions: Array, same_z: bool) -> Array:
    """The covariance (q, q) of q sums of logits, weighted by `directions` (n, T, pasts, q).

    The emulator's errors at different cells are correlated, so they do not average out.
    """
    fit, steps = emulator.approximation, directions.shape[1]
    field, known = fit.field, min(steps, len(fit.weights)) if same_z else 0
    latent = gaussian_latent(emulator, inputs, lags, steps, same_z)
    by_step = directions.sum(axis=2)
    past_loading = jnp.broadcast_to(latent.past_loading, (*directions.shape[:3], len(fit.root)))
    common = jnp.einsum("ntq,ntk->qk", by_step, latent.step_loading)
    common += jnp.einsum("ntsq,ntsk->qk", directions, past_loading)

    prior = field.transient.process.covariance(inputs, inputs) + field.nugget * jnp.eye(len(inputs))
    projected = jnp.einsum("ntq,nr->trq", by_step[:, :known], field.transient.features(inputs))
    covariance = common @ common.T + jnp.einsum("atq,ab,btp->qp", by_step, prior, by_step)
    covariance -= jnp.einsum("taq,tab,tbp->qp", projected, fit.reduction[:known], projected)
    if field.persistent is not None:
        total = by_step.sum(axis=1)
        covariance += total.T @ field.persistent.leftover_covariance(inputs) @ total
    return covariance
