"""Traced float32 against float64, on the ill-conditioned persistent fits of the Friedman study."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import jbgp
from benchmarks.report import markdown
from benchmarks.reproduce.common import Row, Settings, column
from jbgp.simulators import friedman_study

_CALLS = ("predict", "condition, then predict")


def tasks(settings: Settings) -> list[Row]:
    return [] if settings.quick else [{"seed": seed} for seed in range(10)]


@jax.jit(static_argnums=0)
def _outputs(call: str, model: jbgp.Model, inputs: Any, history: Any) -> tuple[jax.Array, jax.Array]:
    model = jbgp.condition(model) if "condition" in call else model
    lower, upper = jbgp.predict(model, inputs, history).interval()
    return upper - lower, jax.grad(lambda x: jbgp.predict(model, x, history).variance.sum())(inputs)


def run(seed: int) -> Row:
    study = friedman_study(seed)
    model = jbgp.fit(study.X, study.Y, ar_order=1, persistent=True)
    found = {"variance": model.persistent_variance}
    for call in _CALLS:
        results = []
        for x64 in (False, True):
            with jax.enable_x64(x64):
                arguments = jax.tree.map(np.array, (model, study.X_test, study.Y_test))
                results.append(jax.tree.map(np.asarray, _outputs(call, *arguments)))
        (width, slope), (exact_width, exact_slope) = results
        found[f"{call} width"] = float(np.abs(width / exact_width - 1).max())
        errors = np.linalg.norm(slope - exact_slope, axis=1) / np.linalg.norm(exact_slope, axis=1)
        found[f"{call} gradient"] = float(errors.max())
    return found


def report(rows: Sequence[Row]) -> dict[str, str]:
    variances = f"{column(rows, 'variance').min():.0f} to {column(rows, 'variance').max():.0f}"
    table = [
        [call, len(rows), variances, *(f"{column(rows, f'{call} {part}').max():.2%}" for part in ("width", "gradient"))]
        for call in _CALLS
    ]
    header = ["under `jit`", "data sets", "variance of Z₀", "width of a 95% interval", "gradient of the variance"]
    return {"single-precision": markdown(header, table)}
