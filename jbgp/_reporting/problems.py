"""What is seriously wrong with a fit, or with its data. Each is given as a warning, and again in the summary."""

import numpy as np

from jbgp._base.warnings import ConvergenceWarning, JbgpWarning, RankWarning, SeparationWarning
from jbgp._data.endings import cumulative_direction
from jbgp._data.first_column import start_warnings
from jbgp._data.gaps import gap_warnings
from jbgp._data.training import Training
from jbgp._held_out import overfits
from jbgp._iteration.regression import SEPARATION_SD
from jbgp._record.fitted import MISSED_TOLERANCE, RANK_TOLERANCE, Fitted
from jbgp._record.specification import Specification
from jbgp._response.domains.interface import Domain
from jbgp._response.observed import Responses


def _never_switches(responses: Responses, domain: Domain) -> bool:
    """Say whether every series repeats one response, and there are enough repeats for that to mean something."""
    usual = responses.totals.sum(axis=2, keepdims=True) / np.maximum(responses.trials.sum(axis=2, keepdims=True), 1)
    repeats = np.sum(np.maximum((responses.trials > 0).sum(axis=2) - 1, 0))
    return bool(repeats >= 20 and np.all(domain.accepts(usual) & (responses.totals == usual * responses.trials)))


def problems(fitted: Fitted) -> list[tuple[str, type[JbgpWarning]]]:
    """List the messages, each with its class of warning."""
    found: list[tuple[str, type[JbgpWarning]]] = []
    if not fitted.report.converged:
        message = (
            f"The fit did not converge in {fitted.report.iterations} iterations, so its estimates are unreliable. "
            "Fit again with a higher max_iterations, poorly determined parameters in fixed=, or another method."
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
    elif _never_switches(fitted.training.responses, fitted.spec.response.domain):
        message = (
            "No series in Y ever switches, which is a form of separation: the steps repeat one response "
            "and overstate the evidence. Fit one step of each series."
        )
        found.append((message, SeparationWarning))
    if overfits(fitted):
        remedy = "Use memory='history' and method='variational', as fit_emulator does"
        if fitted.options.memory == "history" and fitted.family.variational:
            remedy = "Add runs, or leave out inputs"
        message = (
            "The fit overfits: it seems to predict runs that it has not seen much worse than a plain regression "
            f"would. {remedy}, and check the result with cross_validate."
        )
        found.append((message, JbgpWarning))
    return found + rank_problems(fitted)


def rank_problems(fitted: Fitted) -> list[tuple[str, type[JbgpWarning]]]:
    """List the messages for a basis that leaves out more than its tolerance."""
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
        f"{fitted.report.left_out:.3g} in the linear predictor, against a tolerance of {RANK_TOLERANCE}. "
        f"Fit with a higher rank, or rank={len(fitted.training.sites)} for the dense solver."
    )
    return [*found, (message, RankWarning)]


def doubts(training: Training) -> list[str]:
    """List the signs that Y does not hold what the model takes it for."""
    response = training.memory.response
    found = response.domain.doubts(training.responses, "Y")
    if not (response.direction or response.domain.outcomes) and cumulative_direction(training.responses) > 0:
        found.append(
            "Y never falls from one step to the next, so it looks cumulative, and emulated series could fall. "
            "Use fit_emulator, or pass cumulative=True, which model its rises."
        )
    return found


def data_warnings(training: Training, spec: Specification) -> list[str]:
    """List the messages on what the training responses show to be wrong, whatever the estimates are.

    An evolving surface can learn that nothing happens at step 1, so the summary alone mentions a constant first column,
    unless that column is read as a lag.
    """
    responses = training.responses
    memory = training.memory
    learns_first_step = bool(spec.family.adaptive) and not memory.skipped
    found = gap_warnings(responses, memory, "Y") + doubts(training)
    return found + ([] if learns_first_step else start_warnings(responses, memory))
