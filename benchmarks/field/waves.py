"""Two waves of 100 runs, of which the second is aimed at a noisy series, against one wave of 200."""

import functools

import numpy as np

import jbgp
from benchmarks.field.tasks import NAMES, OBSERVED_AS, calibrate, each_series_once, emulator, mean_of, read_task
from benchmarks.report import markdown
from benchmarks.reproduce.common import Row, Settings, column, select, with_error

_WAVE = 100
_SERIES = 6  # Each needs a fit of its own.


def tasks(settings: Settings) -> list[Row]:
    return each_series_once(settings, _SERIES)


@functools.cache
def _first_wave(folder: str, name: str, design: int) -> tuple[np.ndarray, np.ndarray, jbgp.Model]:
    task = read_task(folder, name, joint=False)
    X = jbgp.design.maximin_latin_hypercube(design, _WAVE, task.box)
    Y = task.simulate(X, np.random.default_rng(design))
    return X, Y, jbgp.fit_emulator(X, Y, box=task.box)


def run(folder: str, name: str, design: int, series: int) -> Row:
    task = read_task(folder, name, joint=False)
    observation = jbgp.Observation(**OBSERVED_AS[name])
    to_field = functools.partial(calibrate, series=task.fields["noisy"][series], observation=observation, key=series)
    X, Y, model = _first_wave(folder, name, design)
    first = to_field(model)
    more_X = jbgp.next_inputs(model, _WAVE, calibration=first)
    more_Y = task.simulate(more_X, np.random.default_rng([1, series]))
    both = jbgp.fit_emulator(np.vstack([X, more_X]), np.vstack([Y, more_Y]), box=task.box)
    results = {"first": first, "both": to_field(both), "single": to_field(emulator(folder, name, design, joint=False))}
    shares = {f"share of {stage}": float(result.emulator_share.mean()) for stage, result in results.items()}
    return {stage: task.score_result(result, series)["crps"] for stage, result in results.items()} | shares


def report(rows: list[Row]) -> dict[str, str]:
    def line(name: str) -> list[str]:
        own = select(rows, name=name)
        stages = (
            f"{mean_of(own, stage)} ({mean_of(own, f'share of {stage}', '.2f')})"
            for stage in ("first", "single", "both")
        )
        return [name, *stages, with_error(column(own, "single") - column(own, "both"), 4)]

    header = ["task", "100 runs", "one wave of 200", "two waves of 100", "what two waves gain"]
    return {"field-waves": markdown(header, map(line, NAMES))}
