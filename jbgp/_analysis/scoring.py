"""Scores of predicted probabilities, and of predicted counts."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jbgp._base.arguments import probability
from jbgp._base.text import first_wrong
from jbgp._base.types import Array, Data, Elementwise
from jbgp._data.containers import unpack, unpack_pair
from jbgp._data.responses import looks_like_counts, read_floats, read_responses
from jbgp._prediction.prediction import Prediction, values_of
from jbgp._response.interface import Response

_LEVELS = 200  # of the quantiles that give a ranked probability score


def mean_scores(totals: Elementwise, trials: Elementwise, p: Elementwise, threshold: float = 0.5) -> dict[str, float]:
    """Average each scoring rule over the responses. A rule is the pair of its scores for a 1 and for a 0."""
    if trials.sum() == 0:
        raise ValueError("Every response to be scored is missing. Pass at least one observed cell.")
    length = np.hypot(p, 1 - p)
    tiny = np.finfo(float).tiny
    rules = {
        "brier": (-((1 - p) ** 2), -(p**2)),
        "spherical": (p / length, (1 - p) / length),
        "logarithmic": (np.log(np.maximum(p, tiny)), np.log(np.maximum(1 - p, tiny))),
        "zero_one": ((1 - threshold) * (p > threshold), threshold * (p <= threshold)),
    }
    return {
        name: float(np.sum(totals * of_one + (trials - totals) * of_zero) / trials.sum())
        for name, (of_one, of_zero) in rules.items()
    }


def count_scores(counts: Float[Array, "rows steps"], prediction: Prediction) -> dict[str, Float[Array, "rows steps"]]:
    """Give each scoring rule in each cell, with NaN where the count is missing.

    The ranked probability score is twice the mean, over all levels, of the pinball loss of the quantile.
    """
    mixture = values_of(prediction)
    assert mixture is not None
    levels = (np.arange(_LEVELS) + 0.5) / _LEVELS
    excess = mixture.quantiles(levels) - counts[..., None]
    return {
        "logarithmic": np.where(np.isnan(counts), np.nan, mixture.log_chances(np.nan_to_num(counts))),
        "ranked_probability": -2 * np.mean(excess * ((excess > 0) - levels), axis=-1),
        "squared_error": -((counts - prediction.mean) ** 2),
    }


def mean_over_counts(by_cell: dict[str, Float[Array, "*cells"]]) -> dict[str, float]:
    """Average each rule over the counts that were observed."""
    if np.isnan(by_cell["logarithmic"]).all():
        raise ValueError("Every response to be scored is missing. Pass at least one observed cell.")
    return {name: float(np.nanmean(values)) for name, values in by_cell.items()}


def _read_counts(y: Any, prediction: Prediction, response: Response) -> Float[Array, "rows steps"]:
    """Check counts against their prediction, and give them with NaN for any that is missing."""
    cells = unpack(y, "y").cells
    if cells.shape != prediction.mean.shape:
        raise ValueError(f"y has shape {cells.shape}, but p has shape {prediction.mean.shape}. Pass equal shapes.")
    responses = read_responses(cells, cells.shape, name="y", response=response)
    return np.where(responses.trials > 0, responses.totals, np.nan)[:, 0]


def read_pair(y: Any, p: Any) -> tuple[Float[Array, " cells"], Float[Array, " cells"], Float[Array, " cells"]]:
    """Check responses against their probabilities, and give the totals, the trials and the probabilities, flat."""
    y, p = unpack_pair(y, p, ("y", "p"))
    if looks_like_counts(read_floats(y, "y").cells):
        raise ValueError(
            "y holds counts, but p holds one number for each. Pass the Prediction of jbgp.predict itself to "
            "jbgp.scores; or pass y > limit, with the mean of jbgp.predict_curve(above=limit)."
        )
    p = probability("p", p.floats("p"), closed=True)
    if y.cells.shape != p.shape:
        raise ValueError(f"y has shape {y.cells.shape}, but p has shape {p.shape}. Pass one p for each response.")
    responses = read_responses(y.cells, p.shape, name="y")
    return responses.totals.ravel(), responses.trials.ravel(), p.ravel()


def scores(y: Data, p: Data | Prediction, threshold: float = 0.5) -> dict[str, float]:
    """Give the mean `brier`, `spherical`, `logarithmic` and `zero_one` scores. Larger is better for all.

    The Brier score is −(y − p)². The zero-one score gives 1 − threshold for a 1 predicted above the
    threshold, and the threshold for a 0 predicted at or below it, so at 0.5 it is half the accuracy.

    Other responses get three scores: `logarithmic`, `ranked_probability`, which is minus the CRPS, and `squared_error`,
    which is −(y − mean)².

    Args:
        y: The responses. Missing ones are skipped.
        p: The predicted probabilities, of the same shape; or the `Prediction` of `predict`, which all but
            binary responses need.
        threshold: The zero-one score's threshold.
    """
    if isinstance(p, Prediction):
        counts = values_of(p)
        if counts is not None:
            return mean_over_counts(count_scores(_read_counts(y, p, counts.response), p))
        p = p.mean
    return mean_scores(*read_pair(y, p), float(probability("threshold", threshold)))


def rmspe(truth: Data, p: Data) -> float:
    """Give the root mean squared difference between true probabilities, or means, and predicted ones, `p`."""
    tables = unpack_pair(truth, p, ("truth", "p"))
    truth = tables[0].floats("truth")
    p = tables[1].floats("p")
    for name, values in {"truth": truth, "p": p}.items():
        is_wrong = ~np.isfinite(values)
        if is_wrong.any():
            raise ValueError(
                f"{name} holds {first_wrong(values, is_wrong)}, which is not finite. Pass probabilities or means."
            )
    if truth.shape != p.shape:
        raise ValueError(f"truth has shape {truth.shape}, but p has shape {p.shape}. Pass equal shapes.")
    return float(np.sqrt(np.mean((truth - p) ** 2)))
