"""Tables 1 to 3 of the paper: estimates and prediction error on data from the model itself."""

import itertools
from collections.abc import Sequence

import numpy as np

import jbgp
from benchmarks.report import markdown
from benchmarks.reproduce.common import Row, Settings, accuracy, column, select, with_error
from jbgp.simulators import gp_study

SIZES = ((200, 20), (200, 50), (500, 20), (500, 50))
TRUTH = np.array([0.5, -3, 2, -2, 1, 0.5, 0.8])
_METHODS = {"pql": "PQL", "laplace": "Laplace"}

# The paper's means and standard deviations, for each size; Table 1's orthogonal kernel only for the first.
_PAPER_COEF = (
    ("0.46 -2.71 1.82 -1.82 0.91 0.46 0.72", "0.11 0.15 0.13 0.12 0.09 0.10 0.11"),
    ("0.45 -2.68 1.80 -1.79 0.90 0.46 0.70", "0.07 0.10 0.09 0.08 0.07 0.06 0.07"),
    ("0.47 -2.76 1.82 -1.83 0.91 0.48 0.73", "0.09 0.14 0.12 0.10 0.08 0.07 0.07"),
    ("0.45 -2.75 1.83 -1.83 0.92 0.45 0.74", "0.06 0.07 0.06 0.06 0.06 0.05 0.04"),
)
_PAPER_ORTHOGONAL = ("0.48 -2.77 1.84 -1.85 0.91 0.46 0.71", "0.12 0.12 0.10 0.09 0.08 0.08 0.10")
_PAPER_COVARIANCE = (
    ("0.86 1.80 2.35 3.30 4.10 0.82", "0.81 1.13 1.41 1.76 1.85 0.07"),
    ("0.65 1.55 2.38 3.01 3.80 0.79", "0.16 0.63 1.12 1.25 1.49 0.05"),
    ("0.61 1.17 1.93 2.66 3.24 0.87", "0.16 0.25 0.54 0.96 1.17 0.05"),
    ("0.57 1.16 1.78 2.37 3.11 0.87", "0.08 0.16 0.35 0.39 0.68 0.03"),
)
_PAPER_RMSPE = (0.1188, 0.1193, 0.1058, 0.1053)


def tasks(settings: Settings) -> list[Row]:
    sizes = list(enumerate(SIZES))[: 1 if settings.quick else None]
    return [
        {"size": size, "n": settings.size(n), "steps": steps, "orthogonal": orthogonal, "method": method, "seed": seed}
        for (size, (n, steps)), orthogonal, method in itertools.product(sizes, (False, True), _METHODS)
        for seed in settings.seeds(100)
        if size == 0 or not orthogonal
    ]


def run(size: int, n: int, steps: int, orthogonal: bool, method: str, seed: int) -> Row:
    study = gp_study(1000 * size + seed, n, steps)
    model = jbgp.fit(study.X, study.Y, ar_order=1, orthogonal=orthogonal, method=method, box=(0, 1))
    error = np.abs(model.coef - TRUTH)
    return accuracy(model, study) | {
        "coef": model.coef.tolist(),
        "covariance": [*model.theta, model.variance],
        "covered": float(np.mean(error <= 1.96 * model.stderr)),
        "covered_conditional": float(np.mean(error <= 1.96 * model.conditional_stderr)),
    }


def _published(entry: tuple[str, str]) -> list[str]:
    return [f"{mean} ({sd})" for mean, sd in zip(entry[0].split(), entry[1].split(), strict=True)]


def _spread(values: np.ndarray) -> list[str]:
    return [f"{mean:.2f} ({sd:.2f})" for mean, sd in zip(values.mean(axis=0), values.std(axis=0, ddof=1), strict=True)]


def _quartiles(values: np.ndarray) -> list[str]:
    return [f"{mid:.2f} [{low:.2f}, {high:.2f}]" for low, mid, high in np.quantile(values, [0.25, 0.5, 0.75], axis=0).T]


def report(rows: Sequence[Row]) -> dict[str, str]:
    coefficients, honesty, covariance, prediction = [], [], [], []
    for size, orthogonal in sorted({(row["size"], row["orthogonal"]) for row in rows}):
        group = select(rows, size=size, orthogonal=orthogonal)
        shape, kernel = f"{group[0]['n']}, {group[0]['steps']}", "orthogonal" if orthogonal else "plain"
        paper = _PAPER_ORTHOGONAL if orthogonal else _PAPER_COEF[size]
        coefficients.append([shape, kernel, "paper", *_published(paper)])
        if not orthogonal:
            covariance.append([shape, "paper", *_published(_PAPER_COVARIANCE[size])])
            prediction.append([shape, kernel, "paper", "", _PAPER_RMSPE[size], ""])
        for method, name in _METHODS.items():
            fits = select(group, method=method)
            coefficients.append([shape, kernel, name, *_spread(column(fits, "coef"))])
            scale, converged = column(fits, "coef") @ TRUTH / (TRUTH @ TRUTH), column(fits, "converged")
            coverage = (with_error(column(fits, key)) for key in ("covered", "covered_conditional"))
            honesty.append([shape, kernel, name, f"{converged.sum():.0f} of {len(fits)}", with_error(scale), *coverage])
            errors = (with_error(column(fits, key), 4) for key in ("rmspe", "rmspe_free"))
            prediction.append([shape, kernel, name, *errors, with_error(column(fits, "held"))])
            if not orthogonal:
                covariance.append([shape, name, *_quartiles(column(fits, "covariance"))])
    keys, terms = ["n, T", "kernel", "fit"], ("α₀", "α₁", "α₂", "α₃", "α₄", "α₅", "φ")
    return {
        "coefficients": markdown(
            [*keys, *(f"{term} = {true:g}" for term, true in zip(terms, TRUTH, strict=True))], coefficients
        ),
        "coverage": markdown([*keys, "converged", "scale", "coverage", "coverage, Theorem 3.1"], honesty),
        "covariance": markdown(
            ["n, T", "fit", "θ₁ = 0.5", "θ₂ = 1", "θ₃ = 1.5", "θ₄ = 2", "θ₅ = 2.5", "σ² = 1"], covariance
        ),
        "prediction": markdown([*keys, "RMSPE, history", "RMSPE, none", "95% intervals hold"], prediction),
    }
