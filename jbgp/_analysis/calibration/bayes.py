"""A calibration's result from its posterior."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jbgp._analysis.calibration.estimate import Estimate
from jbgp._analysis.calibration.field_data import Problem
from jbgp._analysis.calibration.likelihood import Likelihood
from jbgp._analysis.calibration.misfit import Misfit
from jbgp._analysis.calibration.observation import Observation, Reporting
from jbgp._analysis.calibration.posterior import Sampled, sample_parameters
from jbgp._analysis.calibration.priors import Prior
from jbgp._analysis.calibration.result import Calibration, Influence
from jbgp._analysis.calibration.verdict import Warnings, piles_on_bound, valleys, with_verdict
from jbgp._base.warnings import MixingWarning, about, of_output
from jbgp._data.box import Box
from jbgp._data.outputs import named
from jbgp._prediction.emulator import Emulator
from jbgp._solvers.placement import Placement


@dataclasses.dataclass(frozen=True)
class Sampler:
    """The arguments of `calibrate` that say what to sample and how."""

    priors: tuple[Prior, ...]
    box: Box
    generator: np.random.Generator
    num_chains: int
    num_warmup: int
    num_draws: int
    placement: Placement
    progress: bool | None

    def _sample(
        self, problem: Problem, emulator: Emulator, reportings: Sequence[Reporting | None]
    ) -> tuple[Calibration, Sampled]:
        """Draw from the posterior, and describe the draws."""
        problem = problem.for_paths()
        likelihood = Likelihood(problem, emulator, self.priors, reportings, self.generator, self.placement)
        chains = self.num_chains, self.num_draws
        found = sample_parameters(
            likelihood, self.num_chains * self.num_draws, self.num_chains * self.num_warmup, self.progress
        )
        scaling = problem.scaling
        scaled = scaling(found.draws)
        is_continuous = np.array([not prior.is_listed for prior in self.priors])
        best = [np.argmax(found.log_likelihoods)]
        outputs = problem.fitted.training.outputs
        fields = [seen.responses.one_series_in_each_row() for seen in likelihood.field.outputs]
        length = np.flatnonzero(np.any([own.seen for own in fields], axis=(0, 1)))[-1] + 1
        is_one_noisy = len(problem.field.noisy) == 1
        observation_draws = {
            name if is_one_noisy else f"{name}[{outputs[place]}]": own.reshape(chains)
            for (place, name), own in found.observation_draws.items()
        }
        result = Calibration(
            estimate=self.box.nearest(found.draws.mean(axis=0)),
            covariance=np.atleast_2d(np.cov(found.draws.T)),
            emulator_share=found.emulator_share,
            identified=~(valleys(scaled) & is_continuous),
            on_bound=piles_on_bound(scaled, scaling(self.box.limits.T)) & is_continuous,
            converged=not found.doubt,
            optima=found.draws[best],
            losses=-found.log_likelihoods[best],
            bounds=self.box.limits,
            draws=found.draws.reshape(*chains, -1),
            observation_draws=observation_draws,
            paths=named(found.paths, outputs),
            replicates=named(found.replicates, outputs),
            _field=named([np.where(own.seen, own.totals[:, 0], np.nan) for own in fields], outputs),
            _prior_draws=likelihood.parameters(self.generator.standard_normal(found.draws.shape)),
            _rivals=found.draws[best],
            _slices=None,
            _inflation=np.zeros(len(self.priors)),
            _influence=Influence.of(problem, problem.controls, problem.field.covariates[:, :length]),
            _scaling=scaling,
            names=problem.names,
            method="bayes",
            same_z=problem.same_z,
            notes=problem.notes,
            _has_transient=not problem.fitted.family.transient.removed,
        )
        return result, found

    def of_exact_field(self, problem: Problem, estimate: Estimate, misfit: Misfit) -> Calibration:
        """Give the posterior from series that are seen exactly. It keeps what the search found out.

        `misfit` is that of the optimum. A discrepancy changes the fit, so the field is then tested again.
        """
        optimum = estimate.result
        emulator = Emulator.of(problem.fitted)
        if problem.discrepancy:
            # Once the mean may be off, the spread of counts would decide alone, and its errors are not allowed for.
            emulator = emulator.with_spread_at(problem.unknown, problem.scaling(optimum.estimate))
        result, found = self._sample(problem, emulator, [None])
        if problem.discrepancy:
            misfit = estimate.misfit(result.estimate, found.offsets)
        kept = {name: getattr(optimum, name) for name in ("optima", "losses", "on_bound", "_influence")}
        # Variance that a discrepancy adds is not the emulator's.
        widened = result.covariance.diagonal() / np.where(optimum.stderr > 0, optimum.stderr**2, np.inf)
        result = dataclasses.replace(result, **kept, emulator_share=optimum.emulator_share / np.maximum(widened, 1.0))
        return with_verdict(problem, result, misfit, _warnings(found))

    def of_filtered_field(self, problem: Problem, observations: Sequence[Observation | None]) -> Calibration:
        """Give the posterior from several outputs, or from noisy ones. Noise that has no observation is estimated.

        If no output is known to be noisy and the field misfits, they are all tried again as noisy ones.
        """
        training = problem.fitted.training
        given = training.memory.every_output(problem.field.as_given)
        reportings: list[Reporting | None] = [None] * len(given)
        for place in problem.field.noisy:
            with about(training.outputs[place]):
                reportings[place] = Reporting.of(observations[place], given[place], training.every_kind[place].response)
        result, found = self._sample(problem, Emulator.of(problem.fitted), reportings)
        assert found.misfit is not None
        if found.misfit.is_clear and not problem.field.noisy and problem.may_add_noise:
            return self.of_filtered_field(problem.with_noisy_field(), observations)
        notes = [
            of_output(_noise_note(name, draws), training.outputs[place])
            for (place, name), draws in found.observation_draws.items()
            if observations[place] is None and not found.misfit.is_clear
        ]
        result = dataclasses.replace(result, notes=(*notes, *result.notes))
        return with_verdict(problem, result, found.misfit, _warnings(found))


def _warnings(found: Sampled) -> Warnings:
    return [(found.doubt, MixingWarning)] if found.doubt else []


def _noise_note(name: str, draws: Any) -> str:
    """Say what noise was estimated, although the user declared none."""
    forms = {
        "size": "it is negative binomial, with a size of",
        "flip": "each response is wrong with a chance of",
        "sd": "it is normal, on the log scale if the runs are, with an sd of",
    }
    return (
        f"Y_field is noisier than the runs, so its noise was estimated too: {forms[name]} about "
        f"{np.median(draws):.3g}. The result is the posterior under that noise. If the field is also under-reported, "
        "totalled or late, say so with observation=."
    )
