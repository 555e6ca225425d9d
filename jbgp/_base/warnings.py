"""Warning classes."""

import contextlib
import contextvars
import sys
import warnings
from collections.abc import Iterator

NOTICE_LEVEL = 0.005
"""How often a statistical test behind a note or a warning may raise a false alarm."""

_NOT_THE_CALLER = ("jbgp", "contextlib", "jaxtyping")  # the last two can wrap our functions
_OUTPUT: contextvars.ContextVar[str | None] = contextvars.ContextVar("output", default=None)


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


def of_output(message: str, output: str | None) -> str:
    """Say which output a message is about, if that has a name."""
    return message if output is None else f"Output {output!r}: {message}"


@contextlib.contextmanager
def about(output: str | None) -> Iterator[None]:
    """Name this output in the warnings and the refusals of some work, whose messages know of only one."""
    is_named_already = _OUTPUT.get() is not None
    token = _OUTPUT.set(output)
    try:
        yield
    except ValueError as error:
        if output is not None and not is_named_already:
            error.args = (of_output(str(error), output),)
        raise
    finally:
        _OUTPUT.reset(token)


def warn(message: str, category: type[JbgpWarning]) -> None:
    """Warn at the first line outside this package."""
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").split(".")[0] in _NOT_THE_CALLER:
        frame = frame.f_back
        level = level + 1
    warnings.warn(of_output(message, _OUTPUT.get()), category, stacklevel=level)
