"""A posterior predictive check of the series' dynamics."""

import jax
import numpy as np
from jaxtyping import Bool, Float

from jbgp._base.along_steps import from_first, shifted
from jbgp._base.arguments import count, random_key
from jbgp._base.table import Table
from jbgp._base.types import Array, Key, Seed
from jbgp._data.categories import coded
from jbgp._fitting.model import Model, read_model
from jbgp._memory.absorbing import late_entries
from jbgp._prediction.emulate import emulate
from jbgp._sampling.posterior import Posterior

_CELLS_AT_ONCE = 4_000_000


def series_statistics(ones: Bool[Array, "*sets series T"], seen: Bool[Array, "series T"]) -> dict[str, Array]:
    """Give the transition rates and run lengths of each set of series. A missing cell ends a run."""

    def ratio(cells: Array, others: Array) -> Array:
        return cells.sum(axis=(-2, -1)) / np.maximum(others.sum(axis=(-2, -1)), 1)

    found = {}
    longest = np.zeros(ones.shape[:-1])
    for value, has_value in ((0, seen & ~ones), (1, seen & ones)):
        follows_value = shifted(has_value, 1, before=False)
        found[f"P(1 | {value})"] = ratio(follows_value & seen & ones, follows_value & seen)
        found[f"mean run of {value}s"] = ratio(has_value, has_value & ~follows_value)
        so_far = np.cumsum(has_value, axis=-1)
        before_this_run = np.maximum.accumulate(so_far * ~has_value, axis=-1)
        longest = np.maximum(longest, (so_far - before_this_run).max(axis=-1))
    return dict(sorted(found.items())) | {"mean longest run": longest.mean(axis=-1)}


def _emulated_statistics(
    model: Model,
    key: Key,
    num_draws: int,
    posterior: Posterior | None,
    history: Float[np.ndarray, "series _"] | None,
    seen: Bool[np.ndarray, "series T"],
) -> Float[np.ndarray, "statistics draws"]:
    """Emulate the training series in batches, keeping any `history`, and summarise the cells that are `seen`."""
    training = read_model(model).training
    replicates = training.responses.trials.shape[1]
    inputs = coded(np.repeat(training.inputs, replicates, axis=0))
    covariates = training.covariates_by_name(replicates)
    batch = min(num_draws, max(1, _CELLS_AT_ONCE // seen.size))
    batches = []
    for part in jax.random.split(key, -(-num_draws // batch)):
        paths = emulate(model, inputs, part, batch, posterior=posterior, history=history, covariates=covariates)
        batches.append(list(series_statistics(paths.y > 0, seen).values()))
    return np.concatenate(batches, axis=1)[:, :num_draws]


def predictive_check(model: Model, key: Seed, num_draws: int = 500, posterior: Posterior | None = None) -> Table:
    """Compare the data's transition rates and run lengths with those of series emulated from the model.

    The emulated series have the data's inputs, covariates, replicates and missing cells, and with `initial="unknown"`
    its first responses. With `absorbing`, which cells are missing depends on when the event came. So each emulated
    data set is then compared with a copy of the data whose gaps the model has filled, from each series' entry on.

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
    memory = training.memory
    if model.steps < 2 or training.responses.trials.max() > 1:
        raise ValueError("model was fitted to one step or to counts, which have no runs. Use jbgp.cross_validate.")
    key = random_key(key)
    num_draws = count("num_draws", num_draws)
    responses = memory.completed(training.responses)
    series = np.where(responses.trials > 0, responses.successes, np.nan).reshape(-1, model.steps)
    seen = ~np.isnan(series)
    observed = series_statistics(series == 1, seen)

    if memory.absorbing is None or seen.all():
        values = np.array(list(observed.values()))[:, None]
        given = series[:, : memory.skipped] if memory.skipped else None
    else:
        seen = np.asarray(from_first(seen))
        values = _emulated_statistics(model, jax.random.fold_in(key, 1), num_draws, posterior, series, seen)
        is_entry = late_entries(responses).reshape(seen.shape) | (np.arange(model.steps) < memory.skipped)
        given = np.where(is_entry, series, np.nan)
    draws = _emulated_statistics(model, key, num_draws, posterior, given, seen)
    tail = np.minimum((draws >= values).sum(axis=1), (draws <= values).sum(axis=1))
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=1)
    return Table(
        {
            "statistic": list(observed),
            "observed": values.mean(axis=1),
            "expected": draws.mean(axis=1),
            "lower": lower,
            "upper": upper,
            "p": np.minimum(2 * (tail + 1) / (num_draws + 1), 1.0),
        }
    )
