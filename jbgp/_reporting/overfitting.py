"""Notice a fit whose effects have learnt its runs by heart.

Runs can differ in ways that a model's memory cannot follow. With many inputs, a large and rough surface can then give
each run a level of its own, and the likelihood rewards that. Such a fit converges, and it looks excellent on its own
data. The fault shows only when whole runs are held out.
"""

from jbgp._record.fitted import Fitted
from jbgp._reporting.held_out import held_out_loss_ratio

_SMALL_VARIANCE = 1.0  # Effects with no more than this move a prediction little, so they are not checked.
_MUCH_WORSE = 1.05  # as a ratio of log losses; the true ratio of a rough surface can be well above its estimate


def overfits(fitted: Fitted) -> bool:
    """Say whether the fit would predict new runs much worse than a plain regression does."""
    variance = sum(fitted.parameters[effect.parameters[0].name] for effect in fitted.options.family.effects)
    return bool(variance > _SMALL_VARIANCE and held_out_loss_ratio(fitted) > _MUCH_WORSE)


def restraint_notes(fitted: Fitted) -> list[str]:
    """Explain a variance that the fit holds although the user did not ask for that."""
    name = fitted.options.restrained
    if name is None:
        return []
    remedy = "Add runs, or leave out inputs"
    if fitted.options.memory != "history":
        remedy = "The runs may remember more than their lags, so try fit_emulator"
    return [
        f"{name} is held at {fitted.parameters[name]:g}, which seems to predict held-out runs best. Left free, it grew "
        f"until the surface learnt each run by heart. {remedy}. refit keeps this value, and fit chooses again."
    ]
