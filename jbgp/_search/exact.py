"""Leave a low rank that a fit chose for the dense solver."""

import dataclasses

from jbgp._base.precision import run
from jbgp._data.training import Training
from jbgp._iteration.mode import find_mode
from jbgp._record.fitted import Fitted
from jbgp._record.specification import Specification
from jbgp._search.budget import Budget, Ranks

_MOST_EXACT = 1000  # distinct inputs


def may_be_exact(training: Training, spec: Specification) -> bool:
    """Say whether the user left the rank open, and the sites are few enough for the dense solver."""
    return spec.options.rank is None and len(training.sites) <= _MOST_EXACT and Budget.of(training, spec).fits(Ranks())


def with_dense_solver(fitted: Fitted) -> Fitted:
    """Replace a low rank that the fit chose for Z_t by the dense solver, if that is possible. The estimates stay."""
    if fitted.anchors[0] is None or not may_be_exact(fitted.training, fitted.spec):
        return fitted
    values = fitted.layout.scaled(fitted.parameters)
    anchors = (None, *fitted.anchors[1:])
    arrays = fitted.training, values, anchors, fitted.approximation.beta, fitted.report.ridge
    found = run(find_mode, *arrays, family=fitted.family, hold_coef=True)
    return dataclasses.replace(
        fitted, approximation=found.approximation, alpha=found.alpha, eta=found.eta, eta_variance=found.eta_variance
    )
