"""What a user should know about a fit. The serious notes are also given as warnings."""

import numpy as np
from scipy.special import chdtrc

from jbgp._base.warnings import ConvergenceWarning, JbgpWarning, RankWarning, SeparationWarning
from jbgp._data.categories import level_counts
from jbgp._data.responses import Responses
from jbgp._iteration.logistic import SEPARATION_SD, logistic_regression
from jbgp._kernels.likelihood import log_probability
from jbgp._kernels.process import covariance_on_host
from jbgp._record.fitted import MISSED_TOLERANCE, RANK_TOLERANCE, Fitted
from jbgp._reporting.dynamics import NOTICE_LEVEL


def _never_switches(responses: Responses) -> bool:
    successes, trials = responses.successes.sum(axis=2), responses.trials.sum(axis=2)
    repeats = np.sum(np.maximum((responses.trials > 0).sum(axis=2) - 1, 0))
    return bool(repeats >= 20 and np.all((successes == 0) | (successes == trials)))


def problems(fitted: Fitted) -> list[tuple[str, type[JbgpWarning]]]:
    found: list[tuple[str, type[JbgpWarning]]] = []
    if not fitted.report.converged:
        message = (
            f"The fit did not converge in {fitted.report.iterations} iterations, so its estimates are unreliable. "
            "Raise max_iterations, hold poorly determined parameters with fixed=, or try the other method."
        )
        found.append((message, ConvergenceWarning))
    if fitted.report.ridge > 0:
        message = (
            "The data show separation: the model predicts some responses perfectly, so coefficients "
            f"grow without bound. A normal prior (sd {SEPARATION_SD:g} on inputs scaled to unit range) keeps "
            "them finite: trust the signs, not the sizes. Add runs near the boundary, or drop the term."
        )
        if fitted.options.laplace:
            message += " Laplace's method is poor at huge variances: compare method='pql'."
        found.append((message, SeparationWarning))
    elif _never_switches(fitted.training.responses):
        message = (
            "No series in Y ever switches, which is a form of separation: the steps repeat one response "
            "and overstate the evidence. Fit one step of each series."
        )
        found.append((message, SeparationWarning))
    return found + rank_problems(fitted)


def rank_problems(fitted: Fitted) -> list[tuple[str, type[JbgpWarning]]]:
    found: list[tuple[str, type[JbgpWarning]]] = []
    if fitted.report.missed > MISSED_TOLERANCE:
        message = (
            f"The surface needs more than the {fitted.approximation.field.rank} features that it can have, so Z0 "
            "is smoother than the data call for. Fit a narrower range of inputs or fewer steps, or a smoother kernel."
        )
        found.append((message, RankWarning))
    if fitted.rank is None or fitted.report.left_out <= RANK_TOLERANCE:
        return found
    gps = " and ".join(gp for gp, rank in zip(("Z_t", "Z0"), fitted.ranks, strict=True) if rank)
    message = (
        f"rank={fitted.rank} is too low for the fitted theta of {gps}: it leaves out a mean variance of "
        f"{fitted.report.left_out:.3g} on the logit scale, against a tolerance of {RANK_TOLERANCE}. "
        f"Fit with a higher rank, or rank={len(fitted.training.sites)} for the dense solver."
    )
    return [*found, (message, RankWarning)]


def scale_notes(fitted: Fitted) -> list[str]:
    """One θ cannot suit an input of one sign whose values span decades, and so crowd at one end."""
    notes = []
    levels = level_counts(fitted.options.levels, len(fitted.training.names))
    for name, column, categorical in zip(fitted.training.names, fitted.training.inputs.T, levels, strict=True):
        sizes = np.unique(np.abs(column[column != 0]))
        if categorical or len(sizes) < 3 or column.min() < 0 < column.max():
            continue
        if sizes[-1] >= 100 * sizes[0] and np.median(sizes) <= 0.11 * sizes[-1]:
            notes.append(
                f"{name} spans {np.log10(sizes[-1] / sizes[0]):.0f} decades, with half its values in about a tenth of "
                "its range, so intervals may be too narrow there. Fit its logarithm"
                + (", after adding a small constant for the zeros." if 0 in column else ".")
            )
    return notes


def limit_notes(fitted: Fitted) -> list[str]:
    """One note for each estimate at a limit. The θs of a GP that has vanished go unmentioned."""
    layout, sides, notes = fitted.layout, fitted.at_limit, []
    vanished = {entry.name for entry, side in zip(layout.entries, sides, strict=True) if side < 0}
    for label, entry, side in zip(layout.labels(fitted.training.names), layout.entries, sides, strict=True):
        if side and entry.scaled_by not in vanished:
            meaning = entry.when_strongest if side * entry.power > 0 else entry.when_weakest
            notes += [f"{label} is at its {'upper' if side > 0 else 'lower'} limit: {meaning}."] * bool(meaning)
    return notes


def signal_notes(fitted: Fitted) -> list[str]:
    """Pure noise often gives a small positive variance, so the fit is also set beside one with no GP."""
    report, cells, design = fitted.report, fitted.training.cells, fitted.training.design
    if (
        fitted.options.effects
        or fitted.options.nugget
        or fitted.options.series_effect
        or report.held[0]
        or fitted.at_limit[0]
    ):
        return []
    logit = design @ logistic_regression(cells, design, float(report.ridge)).beta
    gain = fitted.report.log_likelihood - log_probability(cells.successes, cells.trials, logit).sum()
    if gain > np.sum(~report.held):
        return []
    return [
        "variance cannot be told from its lower limit: by AIC the data show no Z_t, the GP that each step draws anew. "
        "Ignore theta, or remove Z_t with fixed={'variance': 0}."
    ]


def persistence_p_value(fitted: Fitted) -> float:
    """A score test for a GP that is shared by all steps and has the fitted correlation.

    Without one, the residuals summed over time have covariance S, so their quadratic form in the kernel
    is a weighted sum of chi-squares. Two moments of it are matched.
    """
    approximation = fitted.approximation
    basis, total = approximation.field.transient, approximation.weights.sum(axis=0)
    explained = approximation.coupling.sum(axis=0) @ approximation.root
    spread = approximation.reduction.sum(axis=0) - explained @ explained.T
    gram = (
        np.eye(len(total))
        if approximation.field.is_low_rank
        else covariance_on_host(basis.process, basis.anchors, basis.anchors)
    )
    product = gram @ spread
    mean, half_variance = np.trace(product), np.sum(product * product.T)
    if min(mean, half_variance) < 1e-20:  # The mean already fits every site.
        return 1.0
    return float(chdtrc(mean**2 / half_variance, max(total @ gram @ total, 0.0) * mean / half_variance))


def persistence_notes(fitted: Fitted) -> list[str]:
    if fitted.options.effects or fitted.steps == 1 or fitted.options.family.transient.removed:
        return []
    if persistence_p_value(fitted) >= NOTICE_LEVEL:
        return []
    return [
        f"Residuals persist by input across steps (p < {NOTICE_LEVEL}), which Z_t cannot. This model mistakes that "
        "for memory, which inflates lag coefficients. Refit with persistent=True."
    ]


def orthogonal_notes(fitted: Fitted) -> list[str]:
    """An orthogonal Z_t averages to 0, so it cannot follow a level that changes from step to step."""
    if not fitted.options.orthogonal or fitted.steps == 1:
        return []
    weights = fitted.weights.sum(axis=(1, 2))
    statistic = np.sum(fitted.alpha.sum(axis=1)[weights > 0] ** 2 / weights[weights > 0])
    if chdtrc(np.sum(weights > 0), statistic) >= NOTICE_LEVEL:
        return []
    return [
        "The overall level changes from step to step, which an orthogonal Z_t cannot follow. Standard "
        "errors and predictive intervals may be too small: compare orthogonal=False."
    ]
