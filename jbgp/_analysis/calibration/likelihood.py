"""The field's likelihood, as a function of unknowns that are all standard normal under their priors."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, UInt32
from numpyro import distributions

from jbgp._analysis.calibration.discrepancy import Discrepancy
from jbgp._analysis.calibration.field_data import Problem
from jbgp._analysis.calibration.field_filter import FieldFilter, Trials, run_filter
from jbgp._analysis.calibration.observation import Reporting
from jbgp._analysis.calibration.priors import Prior, positive_prior
from jbgp._data.categories import level_counts, select_levels
from jbgp._data.gaps import may_enrol_survivors
from jbgp._prediction.emulate import has_gaps, whitened_transient
from jbgp._prediction.emulator import Emulator
from jbgp._prediction.engine.at_random import particle_count
from jbgp._prediction.parts import scored_cells
from jbgp._solvers.placement import Placement

_PARTICLES = 32  # that a filter of reports begins with
_SIZE = "size of the discrepancy"


def _field_filter(problem: Problem, emulator: Emulator, reporting: Reporting | None) -> FieldFilter:
    """Set up the filter, with as few particles as could do."""
    fitted = problem.fitted
    memory = fitted.training.memory
    responses = problem.field.responses
    gaps = memory.size > 0 and has_gaps(responses)
    exact = FieldFilter(
        emulator=emulator,
        source=whitened_transient(fitted, emulator, traced=False),
        controls=problem.controls,
        covariates=problem.field.covariates,
        responses=responses,
        is_scored=scored_cells(responses, memory, may_enrol_survivors(responses, memory)),
        unknown=problem.unknown,
        same_z=problem.same_z,
        gaps=gaps,
        particles=particle_count(memory, responses.steps, gaps, fitted.spec.series_effect),
    )
    if reporting is None:
        return exact
    return dataclasses.replace(
        exact,
        is_scored=responses.trials > 0,
        gaps=False,
        particles=_PARTICLES,
        family=reporting.family,
        weights=reporting.weights[: responses.steps],
        carries_over=np.array(reporting.carries_over),
    )


class Likelihood:
    """The unknowns are the parameters, and then the `others`: those of the noise, and the size of any discrepancy."""

    def __init__(
        self,
        problem: Problem,
        emulator: Emulator,
        priors: tuple[Prior, ...],
        reporting: Reporting | None,
        generator: np.random.Generator,
        placement: Placement,
    ) -> None:
        self.field = _field_filter(problem, emulator, reporting)
        self.scaling = problem.scaling
        self.priors = priors
        self.generator = generator
        self.placement = placement
        self.given: dict[str, float] = {}
        self.others: dict[str, Prior] = {}
        if reporting is not None:
            for name, value in reporting.parameters.items():
                if isinstance(value, distributions.Distribution):
                    self.others[name] = positive_prior(value, name, reporting.family.largest(name))
                else:
                    self.given[name] = float(value)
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
        noise: dict[str, Any] = others | {name: np.full(count, value) for name, value in self.given.items()}
        trials = Trials(self.scaling(self.parameters(scores)), noise, None, surface_seeds, self.seeds(count))
        log_ratios: Any = 0.0
        if self.discrepancy is not None:
            offsets, log_ratios = self.discrepancy.propose(
                sizes, lambda offsets: self._by_run(trials._replace(offsets=offsets)), self.generator
            )
            trials = trials._replace(offsets=offsets)
        return trials, self._by_run(trials).sum(axis=1) + log_ratios

    def variance(self, trials: Trials) -> float:
        """Estimate the variance that the filter's own noise gives to a log-likelihood, by running each trial twice."""
        twice = jax.tree.map(lambda part: np.repeat(part, 2, axis=0), trials)
        found = self._by_run(twice._replace(path_seed=self.seeds(len(twice.point)))).sum(axis=1)
        return float(found.reshape(-1, 2).var(axis=1, ddof=1).mean())
