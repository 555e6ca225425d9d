"""Hold the variance of a surface that overfits at the value that predicts held-out runs best.

The likelihood is a poor guide to that variance once the model is wrong about how a run's responses depend on each
other. The loss on held-out runs is still a good one. As the variance shrinks the surface vanishes, and
with it the harm that it can do.
"""

from collections.abc import Callable

from jbgp._held_out import held_out_loss_ratio, overfits
from jbgp._record.fitted import Fitted
from jbgp._record.specification import Specification

_LEAST_VARIANCE = 0.125  # A surface with this variance is little more than no surface.
_GROWTH = 4.0  # Each try has twice the standard deviation of the last.


def _free_variance(spec: Specification) -> str | None:
    """Name the variance of the model's surface, if it has one whose variance the user left free."""
    names = (effect.parameters[0].name for effect in spec.family.effects if effect.needs_priors)
    return next((name for name in names if name not in spec.fixed), None)


def restrained(fitted: Fitted, fit_with: Callable[[Specification], Fitted]) -> Fitted:
    """Give the fit itself, unless it overfits. Then fit at rising variances for as long as the held-out loss falls.

    They rise, and do not fall from the estimate, because a small variance needs a low rank and so is quick to fit.
    If none does better than the fit itself, that is kept, and it will warn.
    Laplace's method is never restrained, since its purpose is to report the likelihood's maximum.
    """
    name = _free_variance(fitted.spec)
    if name is None or fitted.options.laplace or not overfits(fitted):
        return fitted

    def fit_at(variance: float) -> Fitted:
        return fit_with(fitted.spec.holding({name: variance}))

    variance = _LEAST_VARIANCE
    best = fit_at(variance)
    while _GROWTH * variance < fitted.parameters[name]:
        variance *= _GROWTH
        rival = fit_at(variance)
        if held_out_loss_ratio(rival) >= held_out_loss_ratio(best):
            break
        best = rival
    return min(best, fitted, key=held_out_loss_ratio)
