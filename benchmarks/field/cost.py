"""A compiled calibration's time beside the compiled fit's, and how the filter's cost grows."""

import statistics
import timeit
from collections.abc import Callable

import jax
import numpy as np

import jbgp
from benchmarks.field.tasks import NAMES, OBSERVED_AS, calibrate, emulator, read_task
from benchmarks.report import markdown
from benchmarks.reproduce.common import Row, Settings
from jbgp._analysis.calibration import field_filter
from jbgp._analysis.calibration.field_data import Problem, read_field
from jbgp._analysis.calibration.likelihood import Likelihood
from jbgp._analysis.calibration.observation import Reporting
from jbgp._analysis.calibration.priors import read_priors
from jbgp._base.precision import float64
from jbgp._model import read_model
from jbgp._prediction.emulator import Emulator
from jbgp._solvers.placement import Placement

_SERIES = 9  # whose calibrations are timed
_TRIALS = 256
GROWN = {"steps": (1, 10), "series": (10, 1)}


def tasks(settings: Settings) -> list[Row]:
    return [{"folder": settings.data, "name": name} for name in (NAMES if settings.data else ())]


def _compiled_seconds(call: Callable[[], object]) -> float:
    return min(timeit.repeat(call, number=1, repeat=2))


def _filter_cost(model: jbgp.Model, series: np.ndarray, observation: jbgp.Observation) -> np.ndarray:
    """Give the seconds of so many trials, and the bytes that one needs, at a fixed number of particles."""
    fitted = read_model(model)
    unknown = tuple(range(len(model.input_names)))
    field = read_field(fitted.training, None, series, None, unknown, None, reported=[0], for_paths=True)
    problem = Problem(fitted, field, unknown, same_z=True, discrepancy=0.0, adds_surface=False)
    priors, _ = read_priors(None, model.input_names, fitted.training.box, fitted.training.inputs)
    generator = np.random.default_rng(0)
    reporting = Reporting.of(observation, field.responses, fitted.spec.response)
    likelihood = Likelihood(problem, Emulator.of(fitted), priors, [reporting], generator, Placement())
    arguments = generator.normal(size=(_TRIALS, len(unknown))), likelihood.seeds(_TRIALS)
    seconds = _compiled_seconds(lambda: likelihood.estimate(*arguments))
    trial = jax.tree.map(lambda part: part[0], likelihood.estimate(*arguments)[0])
    with float64():
        memory = jax.jit(field_filter.filter_once).lower(likelihood.field, trial).compile().memory_analysis()
    return np.array([seconds, memory.temp_size_in_bytes + memory.output_size_in_bytes])


def run(folder: str, name: str) -> Row:
    task = read_task(folder, name, joint=False)
    model = emulator(folder, name, 0, joint=False)
    observation = jbgp.Observation(**OBSERVED_AS[name])
    noisy = task.fields["noisy"]
    seconds = [
        _compiled_seconds(lambda series=series: calibrate(model, series, observation=observation, key=0))
        for series in noisy[:_SERIES]
    ]
    usual = _filter_cost(model, noisy[:1], observation)
    return {
        "fit": _compiled_seconds(lambda: jbgp.fit_emulator(task.X[0], task.Y[0], box=task.box)),
        "median": statistics.median(seconds),
        "longest": max(seconds),
        **{
            part: (_filter_cost(model, np.tile(noisy[:1], times), observation) / usual).tolist()
            for part, times in GROWN.items()
        },
    }


def report(rows: list[Row]) -> dict[str, str]:
    def line(row: Row) -> list[str]:
        ratios = (f"{row[part] / row['fit']:.2f}" for part in ("median", "longest"))
        return [row["name"], f"{row['fit']:.1f}", *ratios, *("{:.1f}, {:.1f}".format(*row[part]) for part in GROWN)]

    header = [
        "task",
        "fit, s",
        "calibration ÷ fit: median",
        "longest",
        *(f"10 × the {part}: time, memory" for part in GROWN),
    ]
    return {"field-cost": markdown(header, map(line, rows))}
