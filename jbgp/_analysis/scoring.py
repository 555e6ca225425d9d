"""Scores of predicted probabilities."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jbgp._base.arguments import probability
from jbgp._base.types import Array, Data, Elementwise
from jbgp._data.containers import unpack_pair
from jbgp._data.responses import read_responses


def mean_scores(
    successes: Elementwise, trials: Elementwise, p: Elementwise, threshold: float = 0.5
) -> dict[str, float]:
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
        name: float(np.sum(successes * of_one + (trials - successes) * of_zero) / trials.sum())
        for name, (of_one, of_zero) in rules.items()
    }


def read_pair(y: Any, p: Any) -> tuple[Float[Array, " cells"], Float[Array, " cells"], Float[Array, " cells"]]:
    """Check responses against their probabilities, and give the successes, the trials and the probabilities, flat."""
    y, p = unpack_pair(y, p, ("y", "p"))
    p = probability("p", p.floats("p"), closed=True)
    if y.cells.shape != p.shape:
        raise ValueError(f"y has shape {y.cells.shape}, but p has shape {p.shape}. Pass one p for each response.")
    responses = read_responses(y.cells, p.shape, name="y")
    return responses.successes.ravel(), responses.trials.ravel(), p.ravel()


def scores(y: Data, p: Data, threshold: float = 0.5) -> dict[str, float]:
    """Give the mean `brier`, `spherical`, `logarithmic` and `zero_one` scores. Larger is better for all.

    The Brier score is −(y − p)². The zero-one score gives 1 − threshold for a 1 predicted above the
    threshold, and the threshold for a 0 predicted at or below it, so at 0.5 it is half the accuracy.

    Args:
        y: Responses of 0 and 1. Missing ones are skipped.
        p: The predicted probabilities, of the same shape.
        threshold: The zero-one score's threshold.
    """
    return mean_scores(*read_pair(y, p), float(probability("threshold", threshold)))


def rmspe(truth: Data, p: Data) -> float:
    """Give the root mean squared difference between true probabilities and predicted ones, `p`."""
    tables = unpack_pair(truth, p, ("truth", "p"))
    truth = probability("truth", tables[0].floats("truth"), closed=True)
    p = probability("p", tables[1].floats("p"), closed=True)
    if truth.shape != p.shape:
        raise ValueError(f"truth has shape {truth.shape}, but p has shape {p.shape}. Pass equal shapes.")
    return float(np.sqrt(np.mean((truth - p) ** 2)))
