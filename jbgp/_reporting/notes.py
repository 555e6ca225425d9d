"""Notes on a fit's inputs, its estimates at limits, and the GPs that it has or lacks."""

import numpy as np
from scipy.special import chdtrc

from jbgp._base.warnings import NOTICE_LEVEL
from jbgp._data.categories import level_counts
from jbgp._data.scaling import distinct_sizes
from jbgp._iteration.iwls import Problem
from jbgp._iteration.regression import plain_regression
from jbgp._kernels.process import covariance_on_host
from jbgp._record.fitted import Fitted


def scale_notes(fitted: Fitted) -> list[str]:
    """Recommend the logarithm of an input whose values span decades. They crowd at one end, which no θ can suit."""
    notes = []
    levels = level_counts(fitted.spec.levels, len(fitted.training.names))
    for name, column, categorical in zip(fitted.training.names, fitted.training.inputs.T, levels, strict=True):
        sizes = distinct_sizes(column)
        if categorical or len(sizes) < 3 or name in fitted.training.logged_names:
            continue
        if sizes[-1] >= 100 * sizes[0] and np.median(sizes) <= 0.11 * sizes[-1]:
            notes.append(
                f"{name} spans {np.log10(sizes[-1] / sizes[0]):.0f} decades, with half its values in about a tenth of "
                "its range, so predictions and their intervals may be wrong there. Fit its logarithm, with "
                f"log_inputs=[{name!r}]."
            )
    return notes


def limit_notes(fitted: Fitted) -> list[str]:
    """Explain each estimate that is at a limit. The θs of a GP that has vanished go unmentioned."""
    layout = fitted.layout
    sides = fitted.at_limit
    vanished = {entry.name for entry, side in zip(layout.entries, sides, strict=True) if side < 0}
    notes = []
    for label, entry, side in zip(layout.labels(fitted.training.names), layout.entries, sides, strict=True):
        meaning = entry.when_strongest if side * entry.power > 0 else entry.when_weakest
        if side and meaning and entry.scaled_by not in vanished:
            notes.append(f"{label} is at its {'upper' if side > 0 else 'lower'} limit: {meaning}.")
    return notes


def signal_notes(fitted: Fitted) -> list[str]:
    """Say if a lone Z_t does no better than a plain regression. Pure noise often gives a small positive variance."""
    report = fitted.report
    has_other_terms = fitted.family.effects or fitted.options.nugget or fitted.spec.series_effect
    has_other_terms = has_other_terms or fitted.training.spread is not None
    if has_other_terms or report.held[0] or fitted.at_limit[0]:
        return []
    problem = Problem.of(fitted.training, float(report.ridge))
    eta = problem.design.predictor(plain_regression(problem).beta)
    if report.log_likelihood - problem.log_density(eta).sum() > np.sum(~report.held):
        return []
    return [
        "variance cannot be told from its lower limit: by AIC the data show no Z_t, the GP that each step draws anew. "
        "Ignore theta, or remove Z_t with fixed={'variance': 0}."
    ]


def seed_notes(fitted: Fitted) -> list[str]:
    """Point out a Z_t beside an evolving surface. It is a shock that the runs share, which simulators seldom have."""
    if not fitted.approximation.field.varying or fitted.report.held[0] or fitted.at_limit[0] < 0:
        return []
    return [
        f"The runs share a shock at each step, Z_t, of variance {fitted.parameters['variance']:.2g}. In a simulator "
        "that is a common driver, such as one weather record, a pattern too quick for the surface, or the same random "
        "seeds at every input. Curves keep it. If it is the seeds, pass same_z=False to predict_curve, or give each "
        "run its own seed."
    ]


def persistence_p_value(fitted: Fitted) -> float:
    """Test the score of a GP that is shared by all steps and has the fitted correlation.

    Without one, the residuals summed over time have covariance S, so their quadratic form in the kernel
    is a weighted sum of chi-squares. Two moments of it are matched.
    """
    approximation = fitted.approximation
    basis = approximation.field.transient
    total = approximation.weights.sum(axis=0)
    explained = approximation.coupling.sum(axis=0) @ approximation.root
    spread = approximation.reduction.sum(axis=0) - explained @ explained.T
    gram = (
        np.eye(len(total))
        if approximation.field.is_low_rank
        else covariance_on_host(basis.process, basis.anchors, basis.anchors)
    )
    product = gram @ spread
    mean = np.trace(product)
    half_variance = np.sum(product * product.T)
    if min(mean, half_variance) < 1e-20:  # The mean already fits every site.
        return 1.0
    return float(chdtrc(mean**2 / half_variance, max(total @ gram @ total, 0.0) * mean / half_variance))


def persistence_notes(fitted: Fitted) -> list[str]:
    """Recommend `persistent=True` if the residuals at an input are alike across the steps."""
    if fitted.family.effects or fitted.steps == 1 or fitted.family.transient.removed:
        return []
    if persistence_p_value(fitted) >= NOTICE_LEVEL:
        return []
    return [
        f"Residuals persist by input across steps (p < {NOTICE_LEVEL}), which Z_t cannot. This model mistakes that "
        "for memory, which inflates lag coefficients. Fit again with persistent=True."
    ]


def orthogonal_notes(fitted: Fitted) -> list[str]:
    """Say if the overall level changes from step to step. An orthogonal Z_t averages to 0, so it cannot follow that."""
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


def restraint_notes(fitted: Fitted) -> list[str]:
    """Explain a variance that the fit holds although the user did not ask for that."""
    name = next((name for name, value in fitted.spec.held if name != "theta" and value), None)
    if name is None:
        return []
    remedy = "Add runs, or leave out inputs"
    if fitted.options.memory != "history":
        remedy = "The runs may remember more than their lags, so try fit_emulator"
    return [
        f"{name} is held at {fitted.parameters[name]:g}, which seems to predict held-out runs best. Left free, it grew "
        f"until the surface learnt each run by heart. {remedy}. refit keeps this value, and fit chooses again."
    ]
