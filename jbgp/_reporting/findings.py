"""What a surface that evolves has found, in words."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jbgp._base.precision import run
from jbgp._base.programs import runs_once
from jbgp._base.types import Array, PerCell
from jbgp._data.training import Training
from jbgp._effects.field import Field
from jbgp._effects.surface import Surface
from jbgp._kernels.correlation import theta_powers
from jbgp._record.fitted import Fitted

_CLEAR_Z = 2.0


@runs_once
def _contrast(
    training: Training, field: Field, u: Float[Array, " k"], pasts: Float[Array, "2 T n C L"], shares: PerCell
) -> tuple[PerCell, Float[Array, " k"]]:
    """Give how far the second of the `pasts`, in place of the first, moves each cell's η.

    It also gives the gradient in u of that change's average, in which the cells have these `shares`.
    """

    def eta_after(past: Float[Array, "T n C L"], u: Float[Array, " k"]) -> PerCell:
        v, beta = jnp.split(u, [field.rank])
        effects = field.times_by_row(training.sites, training.locations.steps, past.swapaxes(0, 1), v[:, None])
        return training.design_after(past).predictor(beta, effects[..., 0].swapaxes(0, 1))

    effect, pull_back = jax.vjp(lambda u: eta_after(pasts[1], u) - eta_after(pasts[0], u), u)
    (gradient,) = pull_back(shares)
    return effect, gradient


def _effect_of(
    fitted: Fitted, feature: int, values: tuple[PerCell | float, ...], weights: PerCell
) -> tuple[PerCell, float, float]:
    """Give the effect in each cell of moving a feature between two values, its weighted mean, and that mean's error."""
    fit = fitted.approximation
    pasts = np.stack([fitted.training.cells.past] * 2)
    for past, value in zip(pasts, values, strict=True):
        past[..., feature] = value
    effect, row = run(_contrast, fitted.training, fit.field, fit.shared, pasts, weights / weights.sum())
    return effect, float(row @ fit.shared), float(np.linalg.norm(row @ fit.root))


def _lag_finding(fitted: Fitted, lag: int, varies: bool, quantile: float) -> str:
    """Describe the effect of one lag, counted from 0: its average with an interval, and its range if it `varies`."""
    training = fitted.training
    effect, mean, stderr = _effect_of(fitted, lag, (0.0, 1.0), training.cells.trials)
    low, high = np.quantile(effect, [0.05, 0.95], weights=training.cells.trials, method="inverted_cdf")
    shape = "It is the same everywhere."
    if varies or any(index and at == lag + 1 for index, at in training.terms.pairs):
        shape = f"It varies from cell to cell, mostly between {low:.2f} and {high:.2f}."
    return (
        f"the average memory effect of lag {lag + 1} is {mean:.2f} on the logit "
        f"({mean - quantile * stderr:.2f} to {mean + quantile * stderr:.2f}). {shape}"
    )


def _summary_z(fitted: Fitted, feature: int, weights: PerCell) -> float:
    """Give the z value of a summary's effect, averaged over the cells by these weights.

    Each cell's summary moves by half its spread to either side, so that the pasts stay near those that occurred.
    """
    values = fitted.training.cells.past[..., feature]
    seen = values[weights > 0]
    if not len(seen) or np.ptp(seen) == 0:
        return 0.0
    ends = tuple(np.clip(values + side * seen.std(), seen.min(), seen.max()) for side in (-0.5, 0.5))
    _, mean, stderr = _effect_of(fitted, feature, ends, weights)
    return mean / stderr


def _clear_features(fitted: Fitted, first: int, weights: PerCell) -> str:
    """Say which features of the past, from the `first` on, clearly matter in the cells that have these weights."""
    memory = fitted.training.memory
    names = *memory.names, *fitted.options.drivers
    words = memory.summaries.names if memory.summaries else {}
    z_values = {name: _summary_z(fitted, place, weights) for place, name in enumerate(names) if place >= first}
    clear = (name for name, z in z_values.items() if abs(z) > _CLEAR_Z)
    return ", and ".join(f"{'rises' if z_values[name] > 0 else 'falls'} with {words.get(name, name)}" for name in clear)


def _memory_findings(fitted: Fitted, varies: Bool[np.ndarray, " features"], quantile: float) -> list[str]:
    """Describe the effect of each feature of the past, which the surface `varies` with or not.

    A lag that has two values has one effect to report, and the other features are then described after each value.
    """
    memory = fitted.training.memory
    domain = memory.response.domain
    lags = min(memory.order, len(varies)) if domain.outcomes else 0
    sentences = [_lag_finding(fitted, lag, bool(varies[lag]), quantile) for lag in range(lags)]
    if lags == len(varies):
        return sentences
    last = fitted.training.cells.past[..., 0]
    cases = {f"after a {value}, ": last == value for value in domain.outcomes} or {"": np.True_}
    found = {case: _clear_features(fitted, lags, fitted.weights * cells) for case, cells in cases.items()}
    clear = [f"{case}the {domain.averaged} {changes}." for case, changes in found.items() if changes]
    return sentences + (clear or [f"nothing {'else ' * bool(lags)}in the past has a clear effect on average."])


def findings(fitted: Fitted, quantile: float) -> list[tuple[str, str]]:
    """Give a title and a sentence for each finding. `quantile` is the normal quantile of the intervals."""
    surface = next((effect for effect in fitted.family.effects if isinstance(effect, Surface)), None)
    if surface is None:
        return []
    names = np.array([entry.name for entry in fitted.layout.entries])
    is_in_use = fitted.layout.at_limit(fitted.parameters) <= 0
    moves = []
    if is_in_use[names == "step_theta"].any():
        units, _ = theta_powers(surface.step_kernel)
        reach = fitted.parameters["step_theta"] ** (1 / units)
        moves.append(f"over about {reach:.3g} steps" if reach < fitted.steps else "slowly")
    if is_in_use[names == "onset_theta"].any():
        moves.append("faster at first" if moves else "in the first steps, and then settles")
    in_time = f"it moves with the step, {' and '.join(moves)}." if moves else "it is the same at every step."
    of_past = is_in_use[np.isin(names, ("lag_theta", "history_theta"))]
    memory = _memory_findings(fitted, of_past, quantile)
    rank = fitted.approximation.field.rank
    return [("Surface", f"{in_time} Its rank is {rank}."), *(("Memory", text) for text in memory)]
