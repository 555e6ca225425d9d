"""`jbgp.sample_posterior`."""

import functools
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import UInt32

from jbgp._base.devices import fresh
from jbgp._base.memory import host_bytes, require_memory
from jbgp._base.precision import float64, to_numpy
from jbgp._base.progress import progress_bar
from jbgp._base.types import Array, Count, Seed
from jbgp._base.warnings import MixingWarning, warn
from jbgp._data.arguments import choice, count, flag, random_key, require_concrete
from jbgp._fitting.condition import with_dense_solver
from jbgp._fitting.model import Model, read_model
from jbgp._record.fitted import Fitted
from jbgp._sampling.diagnostics import diagnose
from jbgp._sampling.gibbs import SAMPLERS, Chain, start_chain, transition
from jbgp._sampling.posterior import Draws, Posterior, fingerprint
from jbgp._sampling.readout import Readout, build_readout
from jbgp._sampling.target import Target, build_target
from jbgp._solvers.placement import SPLIT, WHOLE, Placement, read_mesh

_CELLS_PER_CALL = 400_000
_DRAWS_PER_CALL = (25, 10, 5, 1)


def prepare(fitted: Fitted, sampler: str, sample_coef: bool | None) -> tuple[Target, Readout]:
    """Check the sampler's options, and build what its transitions read."""
    if choice("sampler", sampler, SAMPLERS) == "single_site":
        fitted = with_dense_solver(fitted)
    if sampler == "single_site" and fitted.approximation.field.is_low_rank:
        raise ValueError(
            f"sampler='single_site' needs the dense solver, but the model has rank={fitted.rank}. "
            f"Use sampler='block', or fit with rank={len(fitted.training.sites)}."
        )
    if sampler == "single_site" and fitted.options.family.transient.removed:
        raise ValueError("sampler='single_site' updates Z_t, which the model lacks. Use sampler='block'.")
    sample_coef = (
        bool(fitted.options.effects or fitted.options.series_effect or fitted.options.bayes)
        if sample_coef is None
        else flag("sample_coef", sample_coef)
    )
    fitted = fresh(fitted)
    return build_target(fitted, sample_coef), build_readout(fitted)


@functools.partial(jax.jit, static_argnames="placement")
def start_chains(seeds: UInt32[jax.Array, "chains 2"], target: Target, placement: Placement) -> Chain:
    def start(seed: UInt32[jax.Array, "2"], target: Target) -> Chain:
        return start_chain(jax.random.wrap_key_data(seed, impl="threefry2x32"), target)

    return placement.shard(jax.vmap(start, (0, None)), (SPLIT, WHOLE), SPLIT)(seeds, target)


@functools.partial(jax.jit, static_argnames=("sampler", "length", "placement"))
def advance(
    chains: Chain,
    target: Target,
    readout: Readout,
    num_warmup: Count,
    *,
    sampler: str,
    length: int,
    placement: Placement,
) -> tuple[Chain, tuple[Array, ...]]:
    """`length` transitions of every chain, with p, ξ, u and the acceptance probabilities after each."""

    def run_chain(chain: Chain, target: Target, readout: Readout, num_warmup: Count) -> Any:
        def step(chain: Chain, _: None) -> tuple[Chain, tuple[Array, ...]]:
            chain = transition(chain, target, num_warmup, sampler)
            return chain, (*readout.draw(target, chain), chain.acceptance)

        return lax.scan(step, chain, length=length)

    together = jax.vmap(run_chain, (0, None, None, None))
    return placement.shard(together, (SPLIT, WHOLE, WHOLE, WHOLE), SPLIT)(chains, target, readout, num_warmup)


def _check_memory(fitted: Fitted, num_chains: int, num_draws: int) -> None:
    per_draw = 8.0 * fitted.steps * (len(fitted.training.inputs) + fitted.approximation.weights.shape[1])
    require_memory(
        1.1 * per_draw * num_chains * num_draws,
        host_bytes(),
        f"Keeping {num_chains} chains of {num_draws} draws",
        f"Lower num_draws (each takes {per_draw * num_chains / 2**20:.3g} MiB), or predict without a posterior.",
    )


def sample_posterior(
    model: Model,
    key: Seed,
    num_chains: int = 4,
    num_draws: int = 500,
    *,
    num_warmup: int = 150,
    sampler: str = "block",
    sample_coef: bool | None = None,
    progress: bool | None = None,
    mesh: jax.sharding.Mesh | None = None,
) -> Posterior:
    """Draw p given Y at the training inputs, with the covariance parameters held at their estimates.

    For a Bayes model those are the posterior's mode. Predictions from the draws are still averaged about it.

    Args:
        model: A fitted model.
        key: A JAX key or an integer seed.
        num_chains: How many chains to run side by side.
        num_draws: How many draws each chain keeps.
        num_warmup: How many draws each chain first spends on tuning.
        sampler: `"block"` updates whole time blocks. `"single_site"` is the paper's, which barely moves
            under a smooth kernel.
        sample_coef: Also draw the coefficients, under a flat prior. None does so with Z₀ or a series effect,
            which are confounded with the mean, and for a Bayes model. Otherwise it holds them as the paper does.
        progress: Show a bar. None shows one on long work in a terminal or notebook.
        mesh: Devices to share the chains between.

    Returns:
        The `Posterior`. A `MixingWarning` is given if its chains have not mixed.
    """
    require_concrete("sample_posterior", model, key)
    fitted = read_model(model)
    num_chains, num_draws = count("num_chains", num_chains), count("num_draws", num_draws, 4)
    num_warmup, key = count("num_warmup", num_warmup, 0), random_key(key)
    _check_memory(fitted, num_chains, num_draws)
    placement, total = read_mesh(mesh), num_warmup + num_draws
    # Short calls keep the progress bar and Ctrl-C responsive.
    length = next(k for k in _DRAWS_PER_CALL if k == 1 or k * num_chains * fitted.logit.size <= _CELLS_PER_CALL)

    with float64(), progress_bar(progress, "Sampling", total) as bar:
        target, readout = placement.put(prepare(fitted, sampler, sample_coef))
        seeds = placement.put(jax.random.bits(key, (num_chains, 2), np.uint32), SPLIT)
        chains, kept = start_chains(seeds, target, placement), list[np.ndarray]()
        for done in range(0, total, length):
            chains, draws = advance(
                chains, target, readout, num_warmup, sampler=sampler, length=length, placement=placement
            )
            draws = placement.fetch(draws)
            kept = kept or [np.empty((num_chains, num_draws, *part.shape[2:])) for part in draws]
            first, last = max(done, num_warmup), min(done + length, total)
            for whole, part in zip(kept, draws if first < last else (), strict=False):
                whole[:, first - num_warmup : last - num_warmup] = part[:num_chains, first - done : last - done]
            bar.update(last - done)
        field = placement.fetch(target.field).with_float32_forms()

    p, transient, shared, acceptance = kept
    coef = np.einsum("cdk,mk->cdm", shared[..., field.rank :], fitted.to_user)
    acceptance = acceptance.mean(axis=1)
    ess, rhat = diagnose(p)
    posterior = Posterior(
        p=p,
        coef=coef,
        acceptance=acceptance[:, :-1],
        shared_acceptance=acceptance[:, -1],
        ess=ess,
        rhat=rhat,
        _latent=Draws(field, transient, shared),
        _fingerprint=fingerprint(fitted),
        sampler=sampler,
    )
    if not posterior.mixed:
        warn(
            f"The chains have not mixed: the largest R-hat is {rhat.max():.3f} and the least effective sample "
            f"size is {ess.min():.0f}. "
            + ("Raise num_draws and num_warmup." if sampler == "block" else "Use sampler='block'."),
            MixingWarning,
        )
    return to_numpy(posterior)
