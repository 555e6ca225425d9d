"""Give a plain model the surface that a calibration needs, where its runs call for one.

The paper's model takes its errors to be independent between steps, so a calibration averages them away. A simulator's
are not independent. Its intervals then come out too narrow, and its estimate leans on the wrong steps.
"""

import dataclasses

from jbgp._base.devices import cached
from jbgp._fitting.estimate import estimate
from jbgp._fitting.preset import EMULATOR_KERNEL
from jbgp._memory.memory import UNKNOWN
from jbgp._record.fitted import Fitted
from jbgp._reporting.dynamics import time_correlation_p_value
from jbgp._reporting.notes import persistence_p_value

_LEVEL = 0.02  # of each test. A false alarm costs only a fit, so this is laxer than the level of a note.
SURFACE_NOTE = (
    "The model's errors are not independent between steps, as it assumes, so its runs were fitted again with a surface "
    "that lasts and evolves. Fit them with fit_emulator to spare that work."
)


def needs_surface(fitted: Fitted) -> bool:
    """Say whether a calibration must add a surface to this model."""
    if fitted.family.effects or fitted.family.transient.removed or fitted.steps == 1:
        return False
    return min(persistence_p_value(fitted), time_correlation_p_value(fitted)) < _LEVEL


def with_surface(fitted: Fitted) -> Fitted:
    """Fit a model's runs again with the same mean, and with the surface that `fit_emulator` would give them."""
    training = fitted.training
    shows_transitions = training.responses.trials.max() == 1 and len(training.responses.neighbours[0]) > 0
    knows_whole_past = shows_transitions and fitted.options.initial != UNKNOWN
    spec = dataclasses.replace(fitted.spec, preset=True).with_options(
        effects=("history" if knows_whole_past else "evolving",),
        memory="history" if knows_whole_past else "lags",
        kernel=EMULATOR_KERNEL,
        orthogonal=False,
        method="variational",
        starts=1,
        rank=None,
        fixed=tuple(held for held in fitted.options.fixed if held[0] not in ("variance", "theta")),
        prior_scales=(),
    )

    def fit_again() -> Fitted:
        return estimate(training.with_cells(training.responses, spec.terms(training.names)), spec, progress=None)

    return cached(fitted, "with a surface", fit_again)
