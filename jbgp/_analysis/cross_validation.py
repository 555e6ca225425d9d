"""Cross-validation by input setting."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jbgp._analysis.scoring import count_scores, mean_over_counts, mean_scores
from jbgp._base.arguments import count, numpy_generator
from jbgp._base.progress import progress_bar
from jbgp._base.table import Table
from jbgp._base.text import listing
from jbgp._base.types import Seed
from jbgp._base.warnings import JbgpWarning, warn
from jbgp._data.categories import coded
from jbgp._data.estimable import absent_levels, check_responses_vary, first_dependent_term
from jbgp._data.outputs import named
from jbgp._data.training import Training
from jbgp._fitting.estimate import estimate_together
from jbgp._model import Model, read_model, read_outputs
from jbgp._prediction.predict import predict
from jbgp._prediction.prediction import Prediction, values_of
from jbgp._record.fitted import Fitted
from jbgp._record.specification import Specification


class CrossValidation(NamedTuple):
    """What `cross_validate` returns.

    Attributes:
        scores: A table with one row for each fold: its `jbgp.scores`, and whether the fit converged.
        fold: The fold (n,) of each row.
        p: The held-out one-step-ahead probabilities or means, (n, T) or (n, replicates, T).
    """

    scores: Table
    fold: Int[np.ndarray, " rows"]
    p: Float[np.ndarray, "rows *replicates T"]


def _without_fold(fitted: Fitted, out: Bool[np.ndarray, " rows"], fold: int) -> tuple[Training, Specification]:
    """Give the runs that a fold leaves, and the model without any term that only the fold's own runs could estimate."""
    spec = fitted.spec
    training = fitted.training.with_cells(fitted.training.responses.where(~out[:, None, None]), fitted.training.terms)
    try:
        check_responses_vary(training)
    except ValueError as error:
        raise ValueError(f"Without fold {fold}, {error}") from None
    dropped = []
    dependent = first_dependent_term(training, training.design)
    while dependent is not None:
        term, _ = dependent
        dropped.append(term)
        spec = spec.with_options(drop=(*spec.options.drop, term))
        training = training.with_cells(training.responses, spec.terms(training.names))
        dependent = first_dependent_term(training, training.design)
    if dropped:
        absent = absent_levels(training)
        cause = f"holds every run at {' and '.join(absent)}" if absent else "leaves too little variety in the runs"
        warn(
            f"Fold {fold} {cause}, so its fit leaves out {listing(dropped)}, and it may score worse than the model "
            f"deserves. {'Add runs there, or merge rare levels' if absent else 'Pass more folds, or add runs'}.",
            JbgpWarning,
        )
    return training, spec


def _count_scores(
    series: Float[np.ndarray, "rows replicates T"], predictions: list[Prediction], out: Bool[np.ndarray, " rows"]
) -> dict[str, float]:
    """Score the rows that were held `out`, from a prediction for each replicate."""
    each = [count_scores(own, prediction) for own, prediction in zip(series.swapaxes(0, 1), predictions, strict=True)]
    return mean_over_counts({name: np.stack([scores[name][out] for scores in each]) for name in each[0]})


def cross_validate(
    model: Model, key: Seed, folds: int = 10, progress: bool | None = None, *, output: str | None = None
) -> CrossValidation:
    """Fit again without each fold, and score its series one step ahead.

    Replicates and duplicates of an input stay in one fold. A fold is held out by marking its cells
    missing, so every fit has the model's shapes, and compiles again only if it needs another rank. A fold that
    holds every run at some level is fitted without that level's terms, with a warning.

    Args:
        model: Supplies the data and the options.
        key: A JAX key or an integer seed, for the split.
        folds: How many folds.
        progress: Show a bar. None shows one on long work in a terminal or notebook.
        output: The one to score, if the model has several. They are all fitted again.
    """
    source = read_model(model, output)
    whole = source.training
    responses = source.training.responses
    observed = np.unique(whole.site[responses.trials.any(axis=(1, 2))])
    if count("folds", folds, 2) > len(observed):
        raise ValueError(f"folds={folds} exceeds the {len(observed)} distinct inputs with data. Pass fewer.")
    site_fold = np.zeros(len(whole.sites), int)
    site_fold[numpy_generator(key).permutation(observed)] = np.arange(len(observed)) % folds
    fold = site_fold[whole.site]
    # Several trials occur only without lags, where the history is never read.
    every = [np.where(own.trials == 1, own.totals, np.nan) for own in whole.memory.every_output(responses)]
    histories = [named([own[:, place] for own in every], whole.outputs) for place in range(responses.trials.shape[1])]
    series = every[whole.memory.place]
    p = np.empty(series.shape)
    rows = []
    inputs = coded(whole.inputs)
    covariates = whole.covariates_by_name()
    with progress_bar(progress, "Cross-validating", folds) as bar:
        for index in range(folds):
            out = fold == index
            fitted = Model(estimate_together([_without_fold(own, out, index) for own in read_outputs(model)]))
            predictions = [predict(fitted, inputs, own, covariates=covariates, output=output) for own in histories]
            p[out] = np.stack([prediction.mean[out] for prediction in predictions], axis=1)
            if values_of(predictions[0]) is not None:
                found = _count_scores(series, predictions, out)
            else:
                found = mean_scores(responses.totals[out], responses.trials[out], p[out])
            rows.append({"fold": index, **found, "converged": fitted.converged})
            bar.update()
    table = Table({name: [row[name] for row in rows] for name in rows[0]})
    return CrossValidation(table, fold, p[:, 0] if series.shape[1] == 1 else p)
