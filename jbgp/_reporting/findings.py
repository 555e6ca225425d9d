"""What an evolving surface found, in words."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jbgp._base.precision import run
from jbgp._base.types import Array, PerCell
from jbgp._data.cells import Locations
from jbgp._data.training import Training
from jbgp._effects.field import Field
from jbgp._kernels.correlation import theta_powers
from jbgp._record.fitted import Fitted
from jbgp._solvers.design import SharedDesign


@jax.jit
def _lag_effect(
    training: Training, field: Field, u: Float[Array, " k"], chosen: Float[Array, " L"]
) -> tuple[PerCell, Float[Array, " k"]]:
    """Give how far a 1 at the `chosen` lag, in place of a 0, moves each cell's η; and its mean's gradient in u."""

    def eta_after(value: float, u: Float[Array, " k"]) -> PerCell:
        past = jnp.where(chosen > 0, value, training.cells.past)
        features = field.features(Locations(training.sites, training.locations.steps, past))
        return SharedDesign(features, training.design_after(past)).predictor(u)

    effect, pull_back = jax.vjp(lambda u: eta_after(1.0, u) - eta_after(0.0, u), u)
    (gradient,) = pull_back(training.cells.trials / training.cells.trials.sum())
    return effect, gradient


def _memory(fitted: Fitted, lag: int, varies: bool, quantile: float) -> str:
    """Describe the effect of one lag, counted from 0: its average with an interval, and its range if it `varies`."""
    fit = fitted.approximation
    training = fitted.training
    effect, row = run(_lag_effect, training, fit.field, fit.shared, np.eye(training.cells.past.shape[-1])[lag])
    mean = row @ fit.shared
    margin = quantile * np.linalg.norm(row @ fit.root)
    low, high = np.quantile(effect, [0.05, 0.95], weights=training.cells.trials, method="inverted_cdf")
    shape = "It is the same everywhere."
    if varies or any(index and at == lag + 1 for index, at in training.terms.pairs):
        shape = f"It varies from cell to cell, mostly between {low:.2f} and {high:.2f}."
    return (
        f"the average memory effect of lag {lag + 1} is {mean:.2f} on the logit "
        f"({mean - margin:.2f} to {mean + margin:.2f}). {shape}"
    )


def findings(fitted: Fitted, quantile: float) -> list[tuple[str, str]]:
    """Give a title and a sentence for each finding. `quantile` is the normal quantile of the intervals."""
    if "step_theta" not in fitted.parameters:
        return []
    names = np.array([entry.name for entry in fitted.layout.entries])
    is_in_use = fitted.layout.at_limit(fitted.parameters) <= 0
    moves = []
    if is_in_use[names == "step_theta"].any():
        units, _ = theta_powers(fitted.options.kernel)
        reach = fitted.parameters["step_theta"] ** (1 / units)
        moves.append(f"over about {reach:.3g} steps" if reach < fitted.steps else "slowly")
    if is_in_use[names == "onset_theta"].any():
        moves.append("faster at first" if moves else "in the first steps, and then settles")
    surface = f"it moves with the step, {' and '.join(moves)}." if moves else "it is the same at every step."
    found = [("Surface", f"{surface} Its rank is {fitted.approximation.field.rank}.")]
    for lag, varies in enumerate(is_in_use[names == "lag_theta"]):
        found.append(("Memory", _memory(fitted, lag, bool(varies), quantile)))
    return found
