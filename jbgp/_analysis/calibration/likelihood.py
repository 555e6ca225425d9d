"""The field's likelihood, as a function of unknowns that are all standard normal under their priors."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, UInt32
from numpyro import distributions

from jbgp._analysis.calibration.discrepancy import Discrepancy
from jbgp._analysis.calibration.field_data import Problem
from jbgp._analysis.calibration.field_filter import FieldFilter, Seen, Trials, run_filter
from jbgp._analysis.calibration.observation import Reporting
from jbgp._analysis.calibration.priors import Prior, positive_prior
from jbgp._data.categories import level_counts, select_levels
from jbgp._data.gaps import may_enrol_survivors
from jbgp._prediction.emulate import has_gaps, whitened_transient
from jbgp._prediction.emulator import Emulator
from jbgp._prediction.engine.paths import particle_count
from jbgp._prediction.parts import scored_cells
from jbgp._record.fitted import Fitted
from jbgp._response.observed import Responses
from jbgp._solvers.placement import Placement

_PARTICLES = 32  # that a filter of reports begins with
_MEDIAN_SQUARE = 0.455  # of a standard normal
_SIZE = -1, "size of the discrepancy"  # among the `others`


def _seen(fitted: Fitted, responses: Responses, reporting: Reporting | None) -> Seen:
    """Describe what was seen of one output."""
    memory = fitted.training.memory
    source = whitened_transient(fitted, traced=False)
    own = Responses(responses.totals, responses.trials)
    if reporting is None:
        is_scored = scored_cells(own, memory, may_enrol_survivors(own, memory))
        return Seen(source, own, is_scored, has_data=bool(own.trials.any()))
    reports = reporting.family, reporting.weights[: own.steps], np.array(reporting.carries_over)
    return Seen(source, own, own.trials > 0, True, *reports)


def _field_filter(problem: Problem, emulator: Emulator, reportings: Sequence[Reporting | None]) -> FieldFilter:
    """Set up the filter, with as few particles as could do."""
    fitted = problem.fitted
    memory = fitted.training.memory
    responses = problem.field.responses
    is_exact = not any(reportings)
    gaps = is_exact and memory.size > 0 and has_gaps(responses)
    return FieldFilter(
        emulator=emulator,
        controls=problem.controls,
        covariates=problem.field.covariates,
        outputs=tuple(map(_seen, fitted.every_output, memory.every_output(responses), reportings)),
        unknown=problem.unknown,
        same_z=problem.same_z,
        gaps=gaps,
        particles=particle_count(memory, responses.steps, gaps, fitted.spec.series_effect) if is_exact else _PARTICLES,
    )


class Likelihood:
    """The unknowns are the parameters, and then the `others`: those of the noise, and the size of any discrepancy.

    Each of those is known by its output's place and its name.
    """

    def __init__(
        self,
        problem: Problem,
        emulator: Emulator,
        priors: tuple[Prior, ...],
        reportings: Sequence[Reporting | None],
        generator: np.random.Generator,
        placement: Placement,
    ) -> None:
        self.field = _field_filter(problem, emulator, reportings)
        self.scaling = problem.scaling
        self.priors = priors
        self.generator = generator
        self.placement = placement
        self.given: dict[tuple[int, str], float] = {}
        self.others: dict[tuple[int, str], Prior] = {}
        for place, reporting in enumerate(reportings):
            for name, value in reporting.parameters.items() if reporting else ():
                if isinstance(value, distributions.Distribution):
                    assert reporting is not None
                    self.others[place, name] = positive_prior(value, name, reporting.family.largest(name))
                else:
                    self.given[place, name] = float(value)
        self.discrepancy = None
        if problem.discrepancy:
            known = problem.field.known
            levels = level_counts(select_levels(problem.fitted.spec.levels, known), len(known))
            self.discrepancy = Discrepancy.over(problem.controls, levels.tolist(), problem.discrepancy)
            self.others[_SIZE] = positive_prior(distributions.HalfNormal(problem.discrepancy), "discrepancy", np.inf)

    @property
    def dimension(self) -> int:
        return len(self.priors) + len(self.others)

    def seeds(self, count: int) -> UInt32[np.ndarray, "{count} 2"]:
        """Draw the words of so many JAX keys."""
        return self.generator.integers(2**32, size=(count, 2), dtype=np.uint32)

    def parameters(self, scores: Float[np.ndarray, "*trials D"]) -> Float[np.ndarray, "*trials q"]:
        """Give the parameters at these scores, in the user's units."""
        return np.stack([prior.at(scores[..., place]) for place, prior in enumerate(self.priors)], axis=-1)

    def _by_run(self, trials: Trials) -> Float[np.ndarray, "trials rows"]:
        """Estimate each field run's log-likelihood."""
        found = run_filter(self.field, trials, self.placement).log_likelihoods
        if not np.isfinite(found).all():
            raise FloatingPointError(
                "The likelihood of Y_field is not finite at some values of the parameters. Keep the bounds within the "
                "runs' box, and look for wild values in Y_field."
            )
        return found

    def estimate(
        self, scores: Float[np.ndarray, "trials D"], surface_seeds: UInt32[np.ndarray, "trials 2"]
    ) -> tuple[Trials, Float[np.ndarray, " trials"]]:
        """Give the trials at these scores, and the logs of unbiased estimates of their likelihoods."""
        count = len(scores)
        columns = scores.T[len(self.priors) :]
        others = {name: prior.at(own) for (name, prior), own in zip(self.others.items(), columns, strict=True)}
        sizes = others.pop(_SIZE, np.zeros(0))
        noise: list[dict[str, Any]] = [{} for _ in self.field.outputs]
        for (place, name), value in (others | self.given).items():
            noise[place][name] = np.full(count, value)
        trials = Trials(self.scaling(self.parameters(scores)), noise, None, surface_seeds, self.seeds(count))
        log_ratios: Any = 0.0
        if self.discrepancy is not None:
            offsets, log_ratios = self.discrepancy.propose(
                sizes, lambda offsets: self._by_run(trials._replace(offsets=offsets)), self.generator
            )
            trials = trials._replace(offsets=offsets)
        return trials, self._by_run(trials).sum(axis=1) + log_ratios

    def variance(self, trials: Trials) -> float:
        """Estimate the variance that the filter's own noise gives to a log-likelihood, by running each trial twice.

        It is taken from the median, since a few trials that lie far out in the tails may have almost any.
        """
        twice = jax.tree.map(lambda part: np.repeat(part, 2, axis=0), trials)
        found = self._by_run(twice._replace(path_seed=self.seeds(len(twice.point)))).sum(axis=1)
        return float(np.median(found.reshape(-1, 2).var(axis=1, ddof=1)) / _MEDIAN_SQUARE)
