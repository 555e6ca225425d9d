"""The posterior of a calibration's parameters, with the hidden paths behind the field and their replicates."""

import dataclasses
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from jbgp._analysis.calibration.field_filter import Trials, draw_reports, run_filter
from jbgp._analysis.calibration.importance import Sample
from jbgp._analysis.calibration.likelihood import Likelihood
from jbgp._analysis.calibration.misfit import Checked, Misfit, find_misfit
from jbgp._base.progress import progress_bar
from jbgp._base.ram import host_bytes, require_memory
from jbgp._base.types import Array

_LEAST_DRAWS = 1024  # Fewer draws are chosen from as large a sample as so many would be.
_LEAST_REPLICATES = 1000  # that the misfit is judged by
_LEAST_ROUNDS = 2  # after those from the prior
_GROWTH = 4  # of the particles. Each number of them is a program of its own.
_NOISIEST = 2.0  # Above this variance of a log-likelihood, that growth gains more than it costs.
_PROBES = 32  # trials that are run again, to measure that variance
_ROUNDS_PER_PROBE = 3
_MOST_WORK = 2048  # particles, summed over the rounds
_LEAST_WORK = 32  # that a round counts as
_COPIES = 6  # of the paths, which are held at once


class Sampled(NamedTuple):
    """Equally weighted draws, in the user's units. The chains are not yet apart."""

    draws: Float[np.ndarray, "draws q"]
    log_likelihoods: Float[np.ndarray, " draws"]
    observation_draws: dict[str, Array]
    offsets: Float[Array, " rows"] | None  # the mean of any discrepancy
    emulator_share: Float[np.ndarray, " q"]
    paths: Float[Array, "draws series steps"]
    replicates: Float[Array, "draws series steps"]
    misfit: Misfit | None  # of any reports
    doubt: str  # why the sample cannot be trusted, if it cannot


Round: TypeAlias = tuple[Trials, np.ndarray]
"""Some trials, and their log-likelihoods."""


def _taken(rounds: list[Round], places: tuple[np.ndarray, np.ndarray]) -> Round:
    """Take the entries of some surfaces and rounds, from what each round gave."""
    return jax.tree.map(lambda *parts: np.stack(parts, axis=1)[places], *rounds)


def _misfit_of_reports(likelihood: Likelihood, ahead: Float[Array, "draws series steps"]) -> Misfit:
    """Compare the reports with draws of each that knew only the earlier ones."""
    field = likelihood.field.responses.one_series_in_each_row()
    cells = Checked(field.totals[:, 0], field.trials[:, 0], ahead.mean(axis=0), ahead.var(axis=0))
    return find_misfit(cells, lambda weights: float(np.tensordot(ahead, weights, 2).var()))


def _paths(likelihood: Likelihood, trials: Trials) -> tuple[Array, Array, Misfit | None]:
    """Run the chosen trials again, for their hidden paths, those paths' reports, and the misfit of any reports."""
    field = likelihood.field
    shape = len(trials.point), field.is_scored[..., 0].size, field.responses.steps
    if field.family is None and field.responses.trials.all():
        paths = np.broadcast_to(field.responses.totals.reshape(shape[1:]), shape)
        return paths, paths, None
    _, first, places = np.unique(trials.path_seed, axis=0, return_index=True, return_inverse=True)
    distinct = jax.tree.map(lambda part: part[first], trials)
    found = run_filter(field, distinct, likelihood.placement, with_paths=True)
    paths, totals, ahead = jax.tree.map(lambda part: part[places.ravel()].reshape(shape), found[1:])
    if field.family is None:
        return paths, paths, None
    replicates, ahead = (
        draw_reports(field.family, likelihood.seeds(1)[0], own, trials.noise) for own in (totals, ahead)
    )
    if not np.isfinite(replicates).all():
        raise ValueError(
            "The noise of observation gave NaN or infinity. Make it valid for every expected value, and for 0."
        )
    return paths, replicates, _misfit_of_reports(likelihood, ahead)


def _is_hopeless(likelihood: Likelihood, trials: Trials) -> bool:
    """Say whether reports are unlike anything that the best trials so far give."""
    misfit = None if likelihood.field.family is None else _paths(likelihood, trials)[2]
    return misfit is not None and misfit.is_clear


def _run_rounds(
    likelihood: Likelihood, size: int, warm_rounds: int, progress: bool | None
) -> tuple[Sample, list[Round]]:
    """Try values on so many surfaces, until the effective sample is as large or the work has reached its limit.

    While the sample is poor, it is probed now and then. A noisy filter then gets more particles, unless the field
    misfits. No effort would mend that, so a second such probe in a row ends the work.
    """
    sample = Sample(size, likelihood.dimension, likelihood.generator)
    surface_seeds = likelihood.seeds(size)
    rounds = []
    work_left = _MOST_WORK * warm_rounds
    hopeless_probes = 0
    with progress_bar(progress, "Effective draws", size) as bar:
        while work_left > 0 and hopeless_probes < 2:
            rounds.append(likelihood.estimate(sample.propose(sample.rounds < warm_rounds), surface_seeds))
            sample.weigh(rounds[-1][1])
            particles = likelihood.field.particles
            work_left -= max(particles, _LEAST_WORK)
            bar.update(min(int(sample.effective_size), size) - bar.n)
            if sample.rounds < warm_rounds + _LEAST_ROUNDS:
                continue
            if sample.effective_size >= size:
                break
            if sample.rounds % _ROUNDS_PER_PROBE or sample.effective_size >= size / 2:
                continue
            if _is_hopeless(likelihood, _taken(rounds, sample.choose(_LEAST_REPLICATES))[0]):
                hopeless_probes += 1
                continue
            hopeless_probes = 0
            can_grow = work_left >= _ROUNDS_PER_PROBE * _GROWTH * particles
            if can_grow and likelihood.variance(_taken(rounds, sample.choose(_PROBES))[0]) > _NOISIEST:
                likelihood.field = dataclasses.replace(likelihood.field, particles=_GROWTH * particles)
    return sample, rounds


def sample_parameters(likelihood: Likelihood, num_draws: int, num_warmup: int, progress: bool | None) -> Sampled:
    """Give so many draws, whose effective number is half of that. About `num_warmup` first trials follow the prior."""
    field = likelihood.field
    size = max(num_draws, _LEAST_DRAWS) // 2
    number = max(num_draws, _LEAST_REPLICATES)
    if field.family is not None or not field.responses.trials.all():
        work = f"{number} paths of each series in Y_field"
        require_memory(
            8.0 * _COPIES * number * field.is_scored.size, host_bytes(), work, "Lower num_draws, or pass fewer series."
        )
    sample, rounds = _run_rounds(likelihood, size, max(round(num_warmup / size), 1), progress)
    places = sample.choose(number)
    trials, log_likelihoods = _taken(rounds, places)
    paths, replicates, misfit = _paths(likelihood, trials)
    values = likelihood.parameters(sample.points)
    effective = sample.effective_size
    doubt = (
        f"The posterior is rough: after {sample.weights.size} trials with {likelihood.field.particles} particles, its "
        f"effective sample is {effective:.0f} of the {size} that were sought. Narrow the bounds, "
        "or raise num_warmup, which also raises the limit on the work."
    )
    kept = np.arange(num_draws) * number // num_draws if num_draws < number else slice(None)
    return Sampled(
        draws=values[places][kept],
        log_likelihoods=log_likelihoods[kept],
        observation_draws={name: own[kept] for name, own in trials.noise.items() if name in likelihood.others},
        offsets=None if trials.offsets is None else trials.offsets.mean(axis=0),
        emulator_share=sample.share_of_surfaces(likelihood.scaling(values)),
        paths=paths[kept],
        replicates=replicates[kept],
        misfit=misfit,
        doubt=doubt if effective < size / 2 else "",
    )
