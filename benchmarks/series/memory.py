"""The lag's estimate when each series has an intercept of standard deviation 1.5."""

import numpy as np
from scipy.special import expit

import jbgp
from benchmarks.report import markdown
from benchmarks.reproduce.common import Row, Settings, column, select, with_error

DEVIATION = 1.5
_DESIGNS = ("80 series at 4 doses", "200 series at distinct inputs")
_FITS = {
    "the paper's model": {},
    "persistent": {"persistent": True},
    "series effect, PQL": {"series_effect": True},
    "series effect, Laplace": {"series_effect": True, "method": "laplace"},
}


def simulate(generator: np.random.Generator, level: np.ndarray, steps: int, memory: float) -> np.ndarray:
    level, Y = level + DEVIATION * generator.normal(size=level.shape), np.zeros((*level.shape, steps + 1))
    for step in range(steps):
        Y[..., step + 1] = generator.random(level.shape) < expit(level + memory * Y[..., step])
    return Y[..., 1:]


def suggests_series_effect(model: jbgp.Model) -> bool:
    return any("series_effect=True" in note for note in model.summary().notes)


def tasks(settings: Settings) -> list[Row]:
    return [
        {"design": design, "fit": fit, "truth": truth, "seed": seed}
        for design in _DESIGNS[: 1 if settings.quick else 2]
        for fit in _FITS
        for truth in (0, 1)
        for seed in settings.seeds(20)
    ]


def run(design: str, fit: str, truth: float, seed: int) -> Row:
    generator = np.random.default_rng([4, seed, int(truth)])
    X = np.repeat(np.linspace(0, 1, 4), 20)[:, None] if design == _DESIGNS[0] else generator.random((200, 3))
    model = jbgp.fit(X, simulate(generator, X[:, 0] - 0.5, 20, truth), ar_order=1, **_FITS[fit])
    deviation = (model.series_variance or 0) ** 0.5
    return {"lag": model.coef[-1], "deviation": deviation, "note": suggests_series_effect(model)}


def report(rows: list[Row]) -> dict[str, str]:
    table = []
    for design, fit in dict.fromkeys((row["design"], row["fit"]) for row in rows):
        runs = select(rows, design=design, fit=fit)
        lags = (with_error(column(select(runs, truth=truth), "lag"), 2) for truth in (0, 1))
        deviation = f"{column(runs, 'deviation').mean():.2f}" if "series_effect" in _FITS[fit] else "–"
        table.append([design, fit, *lags, deviation, f"{column(runs, 'note').sum():.0f} of {len(runs)}"])
    header = ["data", "fit", "lag, truth 0", "lag, truth 1", "intercepts' sd", "summary suggests it"]
    return {"series-memory": markdown(header, table)}
