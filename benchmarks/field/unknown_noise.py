"""Coverage when the observation must be estimated, and when the user does not declare it at all."""

import numpy as np
import numpyro.distributions as dist

import jbgp
from benchmarks.field.tasks import NAMES, OBSERVED_AS, calibrate, each_series_once, emulator, mean_of, read_task
from benchmarks.report import markdown
from benchmarks.reproduce.common import Row, Settings, column, select

_SERIES = 20
ESTIMATED = "share and any size estimated"
CASES = ESTIMATED, "Poisson noise, not declared", "negative binomial noise of size 20, not declared"


def tasks(settings: Settings) -> list[Row]:
    return [task | {"case": case} for case in CASES for task in each_series_once(settings, _SERIES)]


def run(folder: str, name: str, design: int, series: int, case: str) -> Row:
    task = read_task(folder, name, joint=False)
    model = emulator(folder, name, design, joint=False)
    if case == ESTIMATED:
        observation = jbgp.Observation(**OBSERVED_AS[name] | {"share": dist.Uniform(0.05, 0.6), "size": None})
        result = calibrate(model, task.fields["noisy"][series], observation=observation, key=series)
    else:
        generator = np.random.default_rng(series)
        mean = task.fields["exact"][series]
        result = calibrate(
            model, generator.poisson(mean if case == CASES[1] else mean * generator.gamma(20, 1 / 20, len(mean)))
        )
    lower, upper = result.interval()
    return {
        "covered": float(np.mean((lower <= task.truth[series]) & (task.truth[series] <= upper))),
        "has_noise": bool(result.observation_draws),
        "misfit": float(result.misfit),
    }


def report(rows: list[Row]) -> dict[str, str]:
    def line(case: str, name: str) -> list[str]:
        own = select(rows, case=case, name=name)
        estimated = f"{column(own, 'has_noise').sum():.0f} of {len(own)}"
        return [case, name, mean_of(own, "covered", ".0%"), estimated, str(np.sum(column(own, "misfit") < 0.005))]

    header = ["field", "task", "intervals cover", "noise was estimated", "misfit warnings"]
    return {"field-unknown-noise": markdown(header, [line(case, name) for case in CASES for name in NAMES])}
