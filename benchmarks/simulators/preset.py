"""`fit_emulator` beside other emulators, over fresh designs of the five simulators and of the README's outbreak."""

from benchmarks.report import RUNS, markdown
from benchmarks.reproduce.common import Row, Settings, select
from benchmarks.simulators import comparison, emulators
from benchmarks.simulators.engines import EVERY_SIMULATOR, SIMULATORS
from benchmarks.simulators.runs import held_out_runs, training_runs

_NAMES = (*SIMULATORS, "README")


def tasks(settings: Settings) -> list[Row]:
    return [
        {"simulator": simulator, "method": method, "seed": seed, **comparison.sizes(settings)}
        for simulator in _NAMES
        for method in emulators.METHODS
        for seed in settings.seeds(comparison.DESIGNS)
    ]


def run(simulator: str, method: str, seed: int, runs: int, held_out: int, replicates: int) -> Row:
    data = training_runs(simulator, seed, runs) | held_out_runs(simulator, held_out, replicates, RUNS / "simulators")
    return emulators.score(method, data, EVERY_SIMULATOR[simulator].facts)


def report(rows: list[Row]) -> dict[str, str]:
    table = []
    for name in _NAMES:
        by_method = [select(rows, simulator=name, method=method) for method in emulators.METHODS]
        table.append([name, *map(comparison.error_and_score, by_method), emulators.band(by_method[0])])
    return {"preset-fresh": markdown(["simulator", *emulators.METHODS, "the first's band holds / width"], table)}
