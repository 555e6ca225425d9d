"""Give a plain model the surface that a calibration needs, where its runs call for one.

The paper's model takes its errors to be independent between steps, so a calibration averages them away. A simulator's
are not independent. Its intervals then come out too narrow, and its estimate leans on the wrong steps.
"""

import dataclasses

from jbgp._base.devices import cached
from jbgp._fitting.fit import estimate
from jbgp._fitting.preset import EMULATOR_KERNEL
from jbgp._memory.interface import UNKNOWN
from jbgp._record.fitted import Fitted
from jbgp._record.options import FOR_COUNTS, chosen_effects
from jbgp._reporting.dynamics import time_correlation_p_value
from jbgp._reporting.notes import persistence_p_value
from jbgp._response.observed import Responses
from jbgp._search.transient import without_needless_transient

_LEVEL = 0.02  # of each test. A false alarm costs only a fit, so this is laxer than the level of a note.
SURFACE_NOTE = (
    "The model's errors are not independent between steps, as it assumes, so its runs were fitted again with a surface "
    "that lasts and evolves. Fit them with fit_emulator to spare that work."
)


def needed_surface(fitted: Fitted, field: Responses) -> str | None:
    """Name the memory of the surface that a calibration to this field must add, or give None if it needs none."""
    options = fitted.options
    if options.effects or options.family.transient.removed or fitted.steps == 1:
        return None
    if min(persistence_p_value(fitted), time_correlation_p_value(fitted)) >= _LEVEL:
        return None
    are_whole_series = all(own.complete and own.trials.max() == 1 for own in (fitted.training.responses, field))
    return "history" if are_whole_series and options.initial != UNKNOWN else "lags"


def with_surface(fitted: Fitted, memory: str | None) -> Fitted:
    """Fit a model's runs again with the same mean, and with the surface that `fit_emulator` has for this memory."""
    if memory is None:
        return fitted
    training = fitted.training
    surface = "history" if memory == "history" else "evolving"
    options = dataclasses.replace(
        fitted.options,
        effects=chosen_effects({surface + FOR_COUNTS * training.memory.response.is_count: True}),
        memory=memory,
        kernel=EMULATOR_KERNEL,
        orthogonal=False,
        method="variational",
        starts=1,
        rank=None,
        fixed=tuple(held for held in fitted.options.fixed if held[0] not in ("variance", "theta")),
        prior_scales=(),
    )

    def fit_again() -> Fitted:
        richer = training.with_cells(training.responses, options.terms(training.names))
        return without_needless_transient(estimate(richer, options, progress=None))

    return cached(fitted, ("with a surface", memory), fit_again)
