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
from jbgp._solvers.design import Design


@jax.jit
def _lag_effect(
    training: Training, field: Field, u: Float[Array, " k"], chosen: Float[Array, " L"]
) -> tuple[PerCell, Float[Array, " k"]]:
    """How far a 1 at the `chosen` lag, in place of a 0, moves each cell's logit; and its mean, as a row of U."""

    def logit(u: Float[Array, " k"], value: float) -> PerCell:
        lags = jnp.where(chosen > 0, value, training.cells.lags)
        features = field.features(Locations(training.sites, training.locations.steps, lags))
        return Design(features, training.design_after(lags)) @ u

    effect, pull_back = jax.vjp(lambda u: logit(u, 1.0) - logit(u, 0.0), u)
    return effect, pull_back(training.cells.trials / training.cells.trials.sum())[0]


def _memory(fitted: Fitted, lag: int, varies: bool, quantile: float) -> str:
    fit = fitted.approximation
    training = fitted.training
    effect, row = run(_lag_effect, training, fit.field, fit.shared, np.eye(training.cells.lags.shape[-1])[lag])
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
    """Titles and sentences. `quantile` is the normal one of the intervals."""
    if "step_theta" not in fitted.parameters:
        return []
    names = np.array([entry.name for entry in fitted.layout.entries])
    unused = fitted.layout.at_limit(fitted.parameters) > 0
    moves = []
    if not unused[names == "step_theta"].all():
        reach = fitted.parameters["step_theta"] ** (1 / theta_powers(fitted.options.kernel)[0])
        moves.append(f"over about {reach:.3g} steps" if reach < fitted.steps else "slowly")
    if not unused[names == "onset_theta"].all():
        moves.append("faster at first" if moves else "in the first steps, and then settles")
    surface = f"it moves with the step, {' and '.join(moves)}." if moves else "it is the same at every step."
    lags = (_memory(fitted, lag, not still, quantile) for lag, still in enumerate(unused[names == "lag_theta"]))
    return [
        ("Surface", f"{surface} Its rank is {fitted.approximation.field.rank}."),
        *(("Memory", text) for text in lags),
    ]
