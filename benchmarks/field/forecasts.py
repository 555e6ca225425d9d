"""How much of the second half of a noisy series lies in the 95% band that its first half gives."""

import numpy as np

import jbgp
from benchmarks.field.tasks import NAMES, OBSERVED_AS, calibrate, each_series_once, emulator, mean_of, read_task
from benchmarks.report import markdown
from benchmarks.reproduce.common import Row, Settings, select


def tasks(settings: Settings) -> list[Row]:
    return each_series_once(settings)


def run(folder: str, name: str, design: int, series: int) -> Row:
    fields = {kind: field[series] for kind, field in read_task(folder, name, joint=False).fields.items()}
    is_later = np.arange(len(fields["noisy"])) >= len(fields["noisy"]) // 2
    observation = jbgp.Observation(**OBSERVED_AS[name])
    first_half = np.where(is_later, np.nan, fields["noisy"])
    result = calibrate(emulator(folder, name, design, joint=False), first_half, observation=observation, key=series)

    def held(draws: np.ndarray, values: np.ndarray) -> float:
        lower, upper = np.quantile(draws[:, 0], [0.025, 0.975], axis=0)
        return float(np.mean(((lower <= values) & (values <= upper))[is_later & ~np.isnan(values)]))

    return {"reports": held(result.replicates, fields["noisy"]), "hidden": held(result.paths, fields["exact"])}


def report(rows: list[Row]) -> dict[str, str]:
    lines = [
        [name, *(mean_of(select(rows, name=name), part, ".1%") for part in ("reports", "hidden"))] for name in NAMES
    ]
    return {"field-forecasts": markdown(["task", "reports within `replicates`", "hidden counts within `paths`"], lines)}
