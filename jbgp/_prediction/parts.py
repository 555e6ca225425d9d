"""Series that are to be scored, in two parts: those whose states are all known, and the others."""

from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jbgp._base.precision import has_tracer
from jbgp._base.pytree import pytree, static
from jbgp._base.subsets import take_rows
from jbgp._base.types import Array, Pasts
from jbgp._data.cells import Cells, cells_by_row
from jbgp._data.covariates import Points
from jbgp._data.terms import Terms
from jbgp._memory.absorbing import late_entries
from jbgp._memory.memory import Memory
from jbgp._prediction.emulator import Emulator
from jbgp._prediction.engine.averages import Plan
from jbgp._prediction.known import Forecast, forecast_cells
from jbgp._prediction.latent import gaussian_latent
from jbgp._prediction.scenarios import grid_size_for, scratch_per_row
from jbgp._prediction.unseen import forecast_series, unseen_scratch
from jbgp._record.fitted import Fitted
from jbgp._response.observed import Responses


@pytree
class KnownPasts:
    """The cells of some `rows`. Replicates are pooled, unless each has an intercept."""

    rows: Int[Array, " rows"]
    cells: Cells
    intercepts: int = static()  # the size of the grid for a series effect

    @classmethod
    def of(cls, responses: Responses, terms: Terms, rows: Int[np.ndarray, " kept"]) -> "KnownPasts":
        cells = cells_by_row(take_rows(responses, rows), terms.memory, apart=terms.series_effect)
        return cls(rows, cells, grid_size_for(responses) if terms.series_effect else 0)

    @property
    def trials(self) -> Float[Array, "rows steps slots"]:
        return self.cells.trials

    @property
    def totals(self) -> Float[Array, "rows steps slots"]:
        return self.cells.totals

    def scratch(self, fitted: Fitted, plan: Plan) -> int:
        """Estimate how many numbers a forecast holds for each row."""
        return scratch_per_row(fitted, *self.trials.shape[1:])

    def forecast(self, emulator: Emulator, points: Points, plan: Plan, shift: Any = None) -> tuple[Forecast, Pasts]:
        """Forecast each response one step ahead, and give the pasts, after each of which any `shift` is added to η."""
        latent = gaussian_latent(emulator, points, self.cells.past, self.trials.shape[1], plan.same_z)
        return forecast_cells(latent.shifted(shift), self.cells, self.intercepts), self.cells.past


@pytree
class UnseenPasts:
    """Single series in which some response follows an unknown state. The methods are those of `KnownPasts`."""

    rows: Int[Array, " rows"]
    series: Responses
    is_scored: Bool[Array, "rows 1 steps"]

    @property
    def trials(self) -> Float[Array, "rows steps 1"]:
        return 1.0 * self.is_scored.mT

    @property
    def totals(self) -> Float[Array, "rows steps 1"]:
        return self.series.totals.mT * self.trials

    def scratch(self, fitted: Fitted, plan: Plan) -> int:
        return unseen_scratch(fitted, self.series.steps, plan)

    def forecast(self, emulator: Emulator, points: Points, plan: Plan, shift: Any = None) -> tuple[Forecast, Pasts]:
        forecast, past = forecast_series(emulator, points, self.series, plan, shift)
        return forecast._replace(log_score=jnp.where(self.is_scored.mT, forecast.log_score, 0.0)), past


Part: TypeAlias = KnownPasts | UnseenPasts


def scored_cells(responses: Responses, memory: Memory, late_entry: bool) -> Bool[Array, "rows replicates T"]:
    """Mark the responses that a likelihood scores.

    The first responses of an unknown start only set the state, and so does the first of a series with a `late_entry`.
    """
    is_scored = (responses.trials > 0) & (np.arange(responses.steps) >= memory.skipped)
    return is_scored & ~(late_entry & late_entries(responses))


def split_by_past(responses: Responses, terms: Terms, late_entry: bool) -> tuple[Part, ...]:
    """Give those of the two parts that have any series. Traced series may all have gaps."""
    memory = terms.memory
    is_scored = scored_cells(responses, memory, late_entry=False)
    has_gap = np.full(is_scored.shape[:2], memory.size > 0)
    if not has_tracer(responses):
        has_gap = np.any(is_scored & ~memory.known_states(responses), axis=2)
    parts: list[Part] = []
    if not has_gap.all():
        parts.append(KnownPasts.of(responses.where(~has_gap[..., None]), terms, np.flatnonzero(~has_gap.all(axis=1))))
    if has_gap.any():
        is_scored = scored_cells(responses, memory, late_entry)
        by_series = responses.one_series_in_each_row(), is_scored.reshape(-1, 1, responses.steps)
        parts.append(UnseenPasts(np.nonzero(has_gap)[0], *take_rows(by_series, np.flatnonzero(has_gap))))
    return tuple(parts)
