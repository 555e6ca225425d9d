"""`jbgp.sample_posterior`."""

import jax
import numpy as np

from jbgp._base.arguments import choice, count, flag, numpy_generator, random_key, require_concrete
from jbgp._base.precision import float64, to_numpy
from jbgp._base.progress import progress_bar
from jbgp._base.ram import host_bytes, require_memory
from jbgp._base.types import Seed
from jbgp._base.warnings import MixingWarning, warn
from jbgp._model import Model, read_single
from jbgp._record.fitted import Fitted
from jbgp._sampling.chains import run_chains
from jbgp._sampling.diagnostics import diagnose
from jbgp._sampling.gibbs import SAMPLERS
from jbgp._sampling.posterior import Draws, Posterior, fingerprint
from jbgp._sampling.readout import Readout, build_readout
from jbgp._sampling.target import Target, build_target
from jbgp._search.exact import with_dense_solver
from jbgp._solvers.placement import read_mesh


def prepare(fitted: Fitted, sampler: str, sample_coef: bool | None) -> tuple[Target, Readout]:
    """Check the sampler's options, and build what its transitions read."""
    if choice("sampler", sampler, SAMPLERS) == "single_site":
        fitted = with_dense_solver(fitted)
    if sampler == "single_site" and fitted.approximation.field.is_low_rank:
        raise ValueError(
            f"sampler='single_site' needs the dense solver, but the model has rank={fitted.rank}. "
            f"Use sampler='block', or fit with rank={len(fitted.training.sites)}."
        )
    if sampler == "single_site" and fitted.family.transient.removed:
        raise ValueError("sampler='single_site' updates Z_t, which the model lacks. Use sampler='block'.")
    if sample_coef is None:
        sample_coef = bool(fitted.family.effects or fitted.spec.series_effect or fitted.options.bayes)
    return build_target(fitted, flag("sample_coef", sample_coef)), build_readout(fitted)


def _check_memory(fitted: Fitted, num_chains: int, num_draws: int) -> None:
    """Refuse more draws than the host can keep."""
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
    """Draw p, or the mean count, given Y at the training inputs, with the covariance parameters at their estimates.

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
    fitted = read_single(model, "sample_posterior")
    num_chains = count("num_chains", num_chains)
    num_draws = count("num_draws", num_draws, 4)
    num_warmup = count("num_warmup", num_warmup, 0)
    key = random_key(key)
    _check_memory(fitted, num_chains, num_draws)
    placement = read_mesh(mesh)
    with float64(), progress_bar(progress, "Sampling", num_warmup + num_draws) as bar:
        target, readout = prepare(fitted, sampler, sample_coef)
        generators = numpy_generator(key).spawn(num_chains)
        kept = run_chains(target, readout, generators, num_warmup, num_draws, sampler, placement, bar.update)
        field = jax.device_get(target.field).with_float32_forms()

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
