"""Warning classes."""

import sys
import warnings

NOTICE_LEVEL = 0.005
"""How often a statistical test behind a note or a warning may raise a false alarm."""

_NOT_THE_CALLER = ("jbgp", "contextlib", "jaxtyping")  # the last two can wrap our functions


class JbgpWarning(UserWarning):
    """The base of every jbgp warning."""


class ConvergenceWarning(JbgpWarning):
    """An optimiser stopped before it converged."""


class SeparationWarning(JbgpWarning):
    """The data predict some responses perfectly, so their size on the logit scale is not identified."""


class RankWarning(JbgpWarning):
    """The low-rank solver's rank is too low for the fitted correlation."""


class MixingWarning(JbgpWarning):
    """Markov chains have not mixed."""


class IdentifiabilityWarning(JbgpWarning):
    """The data do not pin down a calibration parameter, or it ended on a bound."""


def warn(message: str, category: type[JbgpWarning]) -> None:
    """Warn at the first line outside this package."""
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").split(".")[0] in _NOT_THE_CALLER:
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)
