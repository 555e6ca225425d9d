"""A posterior predictive check of the series' dynamics."""

import functools

import jax
import numpy as np
from jaxtyping import Bool

from jbgp._base.table import Table
from jbgp._base.types import Array, Seed
from jbgp._data.arguments import count, random_key
from jbgp._data.categories import coded
from jbgp._data.cells import shifted
from jbgp._fitting.model import Model, read_model
from jbgp._prediction.emulate import emulate
from jbgp._sampling.posterior import Posterior

_CELLS_AT_ONCE = 4_000_000


def series_statistics(ones: Bool[Array, "*sets series T"], seen: Bool[Array, "series T"]) -> dict[str, Array]:
    """A missing cell ends a run."""

    def total(cells: Array) -> Array:
        return cells.sum(axis=(-2, -1))

    found, longest = {}, np.zeros(ones.shape[:-1])
    for value, match in ((0, seen & ~ones), (1, seen & ones)):
        after = shifted(match, 1, before=False)
        found[f"P(1 | {value})"] = total(after & seen & ones) / np.maximum(total(after & seen), 1)
        found[f"mean run of {value}s"] = total(match) / np.maximum(total(match & ~after), 1)
        running = np.cumsum(match, axis=-1)
        longest = np.maximum(longest, (running - np.maximum.accumulate(running * ~match, axis=-1)).max(axis=-1))
    return dict(sorted(found.items())) | {"mean longest run": longest.mean(axis=-1)}


def predictive_check(model: Model, key: Seed, num_draws: int = 500, posterior: Posterior | None = None) -> Table:
    """Compare the data's transition rates and run lengths with those of series emulated from the model.

    The emulated series have the data's inputs, covariates, replicates and missing cells, and with `initial="unknown"`
    its first responses.

    Args:
        model: A model fitted to series of at least 2 steps.
        key: A JAX key or an integer seed.
        num_draws: How many data sets to emulate.
        posterior: Draws to emulate from, in place of the Gaussian approximation.

    Returns:
        A table of each `statistic`, its `observed` value, the `expected` value with a 95% range from
        `lower` to `upper`, and a two-sided `p`. A small `p` shows dynamics that the model misses.
    """
    training = read_model(model).training
    responses = training.responses
    if model.steps < 2 or responses.trials.max() > 1:
        raise ValueError("model was fitted to one step or to counts, which have no runs. Use jbgp.cross_validate.")
    seen = responses.trials.reshape(-1, model.steps) > 0
    inputs = coded(np.repeat(training.inputs, replicates := responses.trials.shape[1], axis=0))
    covariates = training.covariates_by_name(replicates)
    observed = series_statistics(responses.successes.reshape(seen.shape) > 0, seen)
    batch = min(count("num_draws", num_draws), max(1, _CELLS_AT_ONCE // seen.size))
    skipped = training.terms.past.skipped
    first = np.where(seen, responses.successes.reshape(seen.shape), np.nan)[:, :skipped] if skipped else None
    draw = functools.partial(emulate, num_draws=batch, posterior=posterior, history=first, covariates=covariates)
    batches = [
        series_statistics(draw(model, inputs, part).y > 0, seen)
        for part in jax.random.split(random_key(key), -(-num_draws // batch))
    ]
    draws = np.array([np.concatenate([b[name] for b in batches])[:num_draws] for name in observed])
    values = np.array(list(observed.values()))
    tail = np.minimum((draws >= values[:, None]).sum(axis=1), (draws <= values[:, None]).sum(axis=1))
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=1)
    return Table(
        {
            "statistic": list(observed),
            "observed": values,
            "expected": draws.mean(axis=1),
            "lower": lower,
            "upper": upper,
            "p": np.minimum(2 * (tail + 1) / (num_draws + 1), 1.0),
        }
    )
