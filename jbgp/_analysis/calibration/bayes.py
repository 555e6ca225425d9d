"""Bayesian calibration with NumPyro's NUTS."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Bool, Float
from numpyro import distributions
from numpyro.infer import NUTS, init_to_feasible

from jbgp._analysis.calibration.discrepancy import Discrepancy
from jbgp._analysis.calibration.losses import Comparison, Point
from jbgp._analysis.calibration.optima import Optima
from jbgp._analysis.calibration.priors import Priors
from jbgp._base.devices import new_views
from jbgp._base.progress import progress_bar
from jbgp._base.pytree import pytree
from jbgp._base.types import Array, Key, Scalar
from jbgp._data.scaling import Scaling


@dataclasses.dataclass(frozen=True)
class Chains:
    """The arguments of `calibrate` that say how to sample."""

    key: Key
    num_chains: int
    num_warmup: int
    num_draws: int
    progress: bool | None


@pytree
class _Problem:
    """The posterior, on scaled inputs.

    `settings` lists the values of the parameters that have only a few, which are summed out.
    """

    comparison: Comparison
    discrepancy: Discrepancy | None
    scaling: Scaling
    limits: Float[Array, "q 2"]
    is_listed: Bool[Array, " q"]
    settings: Float[Array, "settings q"]
    log_chances: Float[Array, " settings"]
    shift_root: Float[Array, "q q"]

    def points(self, share: Point) -> Float[Array, "settings q"]:
        """Give the parameters for each setting. The continuous ones lie this `share` of the way through their range."""
        return jnp.where(self.is_listed, self.settings, self.limits[:, 0] + share * jnp.ptp(self.limits, axis=1))

    def log_densities(self, values: dict[str, Array], priors: dict[int, Any]) -> Float[Array, " settings"]:
        """Add the logs of the likelihood, the parameters' priors and the discrepancy's, for each setting."""
        comparison = self.comparison

        def at(point: Point) -> Scalar:
            moved = point + self.shift_root @ values["shift"]
            in_units = self.scaling.undo(point)
            density = jnp.sum(~self.is_listed * jnp.log(self.scaling.slope(in_units)))  # Priors are in those units.
            density += sum(prior.log_prob(in_units[index]) for index, prior in priors.items())
            offsets: Array = jnp.zeros(len(comparison.controls))
            if self.discrepancy is not None:
                offsets, of_discrepancy = self.discrepancy.offsets(moved, values["size"], values["errors"])
                density += of_discrepancy
            for part in comparison.parts:
                density += comparison.forecast(part, moved, offsets[part.rows, None, None])[0].log_score.sum()
            return density

        return self.log_chances + jax.vmap(at)(self.points(values["share"]))


def _model(priors: dict[int, Any], problem: _Problem) -> None:
    """State the posterior for NumPyro. The user's priors enter as a factor, which truncates them to the bounds."""
    count = len(problem.limits)
    values = {
        "share": numpyro.sample("share", distributions.Uniform().expand([count]).to_event(1)),
        "shift": numpyro.sample("shift", distributions.Normal().expand([count]).to_event(1)),
    }
    discrepancy = problem.discrepancy
    if discrepancy is not None:
        flat = distributions.ImproperUniform(distributions.constraints.real, (), (1 + len(discrepancy.information),))
        values["size"] = numpyro.sample("size", distributions.HalfNormal(discrepancy.scale))
        values["errors"] = numpyro.sample("errors", flat)
    numpyro.factor("field", jax.nn.logsumexp(problem.log_densities(values, priors)))


def sample_parameters(
    comparison: Comparison,
    scaling: Scaling,
    priors: Priors,
    optima: Optima,
    discrepancy: float,
    chains: Chains,
) -> tuple[Float[np.ndarray, "chains draws q"], int]:
    """Run the chains from the rival optima in turn. Give their draws in the user's units, and count divergences.

    The emulator's error is common to all field cells. To first order it acts as a shift of the
    parameters, with covariance `optima.emulator_covariance`, so one shift for each parameter stands in for it.
    """
    values, vectors = np.linalg.eigh(optima.emulator_covariance)
    shift_root = vectors * np.sqrt(np.clip(values, 0.0, 0.25))
    extra = Discrepancy.near(comparison, optima.points[0], discrepancy) if discrepancy else None
    if extra is not None:
        # Once the mean may be off, the spread of counts would decide alone, and its errors are not allowed for.
        comparison = dataclasses.replace(
            comparison, emulator=comparison.emulator.with_spread_at(comparison.unknown, optima.points[0])
        )
    limits = scaling(priors.box.limits.T).T
    problem = jax.device_put(
        new_views(
            _Problem(
                comparison=comparison,
                discrepancy=extra,
                scaling=scaling,
                limits=limits,
                is_listed=priors.is_listed,
                settings=scaling(priors.settings),
                log_chances=priors.log_chances,
                shift_root=shift_root,
            )
        )
    )
    initial: dict[str, Array] = {"shift": jnp.zeros(len(values))}
    if extra is not None:
        initial |= {"size": jnp.log(discrepancy / 2), "errors": jnp.zeros(1 + len(extra.information))}
    model = functools.partial(_model, priors.densities)
    nuts = NUTS(model, dense_mass=[("share", "shift")], target_accept_prob=0.9, init_strategy=init_to_feasible)
    start = jax.jit(lambda key, values, problem: nuts.init(key, chains.num_warmup, values, (problem,), {}))

    @jax.jit
    def step(state: Any, problem: _Problem) -> tuple[Any, Point]:
        state = nuts.sample(state, (problem,), {})
        values = nuts.postprocess_fn((problem,), {})(state.z)
        points = problem.points(values["share"])
        if len(points) == 1:
            return state, points[0]
        key = jax.random.fold_in(state.rng_key, len(points) + 2)
        return state, points[jax.random.categorical(key, problem.log_densities(values, priors.densities))]

    draws = np.empty((chains.num_chains, chains.num_draws, len(values)))
    divergent = 0
    width = np.where(priors.is_listed, 1.0, np.ptp(limits, axis=1))
    with progress_bar(chains.progress, "Sampling", chains.num_chains * (chains.num_warmup + chains.num_draws)) as bar:
        for chain, key in enumerate(jax.random.split(chains.key, chains.num_chains)):
            share = np.clip((optima.rivals[chain % len(optima.rivals)] - limits[:, 0]) / width, 0.02, 0.98)
            state = start(key, initial | {"share": jax.scipy.special.logit(share)}, problem)
            for draw in range(-chains.num_warmup, chains.num_draws):
                state, point = jax.block_until_ready(step(state, problem))
                if draw >= 0:
                    draws[chain, draw] = point
                    divergent = divergent + int(state.diverging)
                bar.update()
    in_units = priors.box.nearest(scaling.undo(draws))
    is_whole = priors.is_listed & ~priors.box.two_valued
    return np.where(is_whole, in_units.round(), in_units), divergent
