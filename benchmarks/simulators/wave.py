"""The wave study, whose one-step probabilities and memory are known."""

import numpy as np
from scipy.special import expit, logit

import jbgp
from benchmarks.report import markdown
from benchmarks.reproduce.common import Row, Settings, column, select, with_error
from benchmarks.simulators.engines import STEPS, WAVE_MEMORY, wave, wave_logit
from benchmarks.simulators.rivals import lags_of

_OPTIONS = {"evolving": {"evolving": True}, "persistent": {"persistent": True}, "the paper's model": {}}


def tasks(settings: Settings) -> list[Row]:
    return [
        {"option": option, "n": settings.size(100), "seed": seed} for option in _OPTIONS for seed in settings.seeds(20)
    ]


def suggests_evolving(model: jbgp.Model) -> bool:
    return any("evolving=True" in note for note in model.summary().notes)


def run(option: str, n: int, seed: int) -> Row:
    generator = np.random.default_rng([2, seed])
    X, X_test = generator.random((n, 3)), generator.random((100, 3))
    Y, Y_test = wave(X, generator), wave(X_test, generator)
    model = jbgp.fit(X, Y, ar_order=1, **_OPTIONS[option])
    after = [logit(jbgp.predict(model, X_test, np.full((100, STEPS), lag)).quantile(0.5)[:, 1:]) for lag in (0, 1)]
    truth = expit(wave_logit(X_test) + WAVE_MEMORY * lags_of(Y_test, 0))
    return {
        "rmspe": jbgp.rmspe(truth, jbgp.predict(model, X_test, Y_test).mean),
        "memory": float(np.mean(after[1] - after[0])),
        "note": suggests_evolving(model),
    }


def report(rows: list[Row]) -> dict[str, str]:
    table = []
    for option in _OPTIONS:
        runs = select(rows, option=option)
        shown = f"{column(runs, 'note').sum():.0f} of {len(runs)}"
        table.append([option, with_error(column(runs, "rmspe"), 4), with_error(column(runs, "memory"), 2), shown])
    header = ["fit", "RMSPE", f"mean memory effect (truth {WAVE_MEMORY})", "summary suggests `evolving`"]
    return {"wave": markdown(header, table)}
