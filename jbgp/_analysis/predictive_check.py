"""A posterior predictive check of the series' dynamics."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Bool, Float

from jbgp._base.along_steps import from_first
from jbgp._base.arguments import random_key, size
from jbgp._base.progress import progress_bar
from jbgp._base.table import Table, html_notes, wrapped_notes
from jbgp._base.text import listing
from jbgp._base.types import Key, Seed
from jbgp._data.categories import coded
from jbgp._memory.absorbing import late_entries
from jbgp._memory.memory import Memory
from jbgp._model import Model, read_model
from jbgp._prediction.emulate import draw_paths
from jbgp._record.fitted import Fitted
from jbgp._sampling.posterior import Posterior

_CELLS_AT_ONCE = 4_000_000
_BYTES_PER_DRAW = 512  # for its statistics
_REJECTED_BELOW = 0.05


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class _NotedTable(Table):
    """A table that prints some notes below it."""

    notes: tuple[str, ...]

    def __repr__(self) -> str:
        return "\n\n".join([super().__repr__(), *wrapped_notes(self.notes)])

    def _repr_html_(self) -> str:
        return super()._repr_html_() + html_notes(self.notes)


def _emulated_statistics(
    fitted: Fitted,
    key: Key,
    num_draws: int,
    posterior: Posterior | None,
    history: Float[np.ndarray, "series _"] | None,
    seen: Bool[np.ndarray, "series T"],
) -> Float[np.ndarray, "statistics draws"]:
    """Emulate the training series in batches, keeping any `history`, and summarise the cells that are `seen`."""
    training = fitted.training
    replicates = training.responses.trials.shape[1]
    inputs = coded(np.repeat(training.inputs, replicates, axis=0))
    covariates = training.covariates_by_name(replicates)
    batch = min(num_draws, max(1, _CELLS_AT_ONCE // seen.size))
    batches = []
    # `emulate` would warn that the paths of the run with the largest count pass it, which is no fault here.
    with progress_bar(None, "Checking", num_draws) as bar:
        for part in jax.random.split(key, -(-num_draws // batch)):
            paths, _ = draw_paths(
                fitted, inputs, part, batch, steps=None, posterior=posterior, history=history, covariates=covariates
            )
            own = paths[training.memory.place].y
            batches.append(list(training.memory.response.domain.statistics(own, seen).values()))
            bar.update(batch)
    return np.concatenate(batches, axis=1)[:, :num_draws]


def _notes(memory: Memory, names: Sequence[str], p_values: Float[np.ndarray, " statistics"]) -> tuple[str, ...]:
    """Name the statistics that the model misses, and the option that may mend that."""
    missed = [name for name, p_value in zip(names, p_values, strict=True) if p_value < _REJECTED_BELOW]
    if not missed:
        return ()
    remedy = "They may remember more than their lags: fit again with memory='history', as fit_emulator does."
    if memory.summaries or memory.past_is_constant:
        remedy = "Look for a cause that the inputs lack, and try covariates= or series_effect=True."
    return (f"The series differ from emulated ones in {listing(missed, len(missed))}. {remedy}",)


def predictive_check(
    model: Model, key: Seed, num_draws: int = 500, posterior: Posterior | None = None, *, output: str | None = None
) -> Table:
    """Compare the data's transitions, runs and whole paths with those of series emulated from the model.

    Of whole paths it asks whether a 1 ever occurs, when it first does, how many spells of 1s there are and how far
    apart, and how widely their totals spread. Of other responses it asks about their 0s, changes, peaks and totals.

    The emulated series have the data's inputs, covariates, replicates and missing cells, and with `initial="unknown"`
    its first responses. With `absorbing`, which cells are missing depends on when the event came. So each emulated
    data set is then compared with a copy of the data whose gaps the model has filled, from each series' entry on.

    Args:
        model: A model fitted to series of at least 2 steps.
        key: A JAX key or an integer seed.
        num_draws: How many data sets to emulate.
        posterior: Draws to emulate from, in place of the Gaussian approximation.
        output: As in `predict`.

    Returns:
        A table of each `statistic`, its `observed` value, the `expected` value with a 95% range from
        `lower` to `upper`, and a two-sided `p`. A small `p` shows dynamics that the model misses,
        and the table then prints a note on what to try.
    """
    fitted = read_model(model, output)
    training = fitted.training
    memory = training.memory
    if model.steps < 2 or training.responses.trials.max() > 1:
        raise ValueError("model was fitted to one step or to trials, which have no runs. Use jbgp.cross_validate.")
    key = random_key(key)
    num_draws = size("num_draws", num_draws, _BYTES_PER_DRAW)
    responses = training.responses
    series = np.where(responses.trials > 0, responses.totals, np.nan).reshape(-1, model.steps)
    seen = ~np.isnan(series)
    observed = memory.response.domain.statistics(series, seen)

    if not memory.past_is_constant or seen.all():
        values = np.array(list(observed.values()))[:, None]
        given = series[:, : memory.skipped] if memory.skipped else None
    else:
        seen = np.asarray(from_first(seen))
        values = _emulated_statistics(fitted, jax.random.fold_in(key, 1), num_draws, posterior, series, seen)
        is_entry = late_entries(responses).reshape(seen.shape) | (np.arange(model.steps) < memory.skipped)
        given = np.where(is_entry, series, np.nan)
    draws = _emulated_statistics(fitted, key, num_draws, posterior, given, seen)
    tail = np.minimum((draws >= values).sum(axis=1), (draws <= values).sum(axis=1))
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=1)
    p_values = np.minimum(2 * (tail + 1) / (num_draws + 1), 1.0)
    return _NotedTable(
        {
            "statistic": list(observed),
            "observed": values.mean(axis=1),
            "expected": draws.mean(axis=1),
            "lower": lower,
            "upper": upper,
            "p": p_values,
        },
        _notes(memory, list(observed), p_values),
    )
