"""Random small problems over all options, and every use of the model that each gives."""

import dataclasses
import re
import tempfile
import traceback
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import jbgp

KINDS = (
    "smooth",
    "noise",
    "steep",
    "separated",
    "separated by a curve",
    "rare",
    "never switching",
    "absorbing",
    "gappy",
    "late",
)
WITHOUT_PRESET = 50  # Later settings also draw `fit_emulator`, and the options that it uses.
SOUND = ("finite", "warned", "refused")
_KERNELS = (jbgp.PowerExponential(), jbgp.PowerExponential(1.5), jbgp.Matern(0.5), jbgp.Matern(2.5))
_NAMES_AN_ARGUMENT = re.compile(r"\b(X|Y|X_field|Y_field|model|covariates|term|history)\b|\w=")


@dataclasses.dataclass(frozen=True)
class Setting:
    """The shapes and options that a group of problems shares, so that it compiles once."""

    rows: int
    inputs: int
    replicates: int
    steps: int
    category: bool
    covariate: bool
    options: dict[str, Any]

    @classmethod
    def draw(cls, seed: int) -> "Setting":
        generator = np.random.default_rng([1, seed])

        def pick(*values: Any) -> Any:
            return values[generator.integers(len(values))]

        steps = pick(1, 2, 5, 8, 12)
        order = min(pick(0, 1, 1, 2), steps - 1)
        options = {
            "method": pick("bayes", "bayes", "laplace", "pql"),
            "ar_order": order,
            "interaction_order": min(pick(0, 0, 0, 1), order),
            "mean": pick("linear", "linear", "constant"),
            "kernel": pick(_KERNELS[0], *_KERNELS),
            "orthogonal": pick(False, False, False, True),
            "rank": pick(None, None, None, 6),
            "nugget": pick(0.0, 0.0, 0.0, 0.3, "estimate"),
            "fixed": pick({}, {}, {}, {"variance": 0}, {"variance": 2.0}, {"theta": {"x0": np.inf}}),
        }
        if steps > 1:
            options |= pick({}, {"persistent": True}, {"evolving": True})
            options |= {"series_effect": pick(False, False, True)}
            options |= pick(
                {}, {}, {"initial": 1}, {"initial": "unknown"}, {"absorbing": 1}, {"initial": 1, "absorbing": 0}
            )
        if options["method"] == "bayes":
            options["prior_scales"] = pick({}, {}, {"variance": 100}, {"theta": 0.05})
        sizes, category, covariate = (pick(8, 14, 25), pick(1, 2, 3), pick(1, 1, 3)), *(pick(0, 0, 1) for _ in range(2))
        options |= pick({}, {}, {"starts": 1}, {"starts": 3}, {"max_iterations": 4})
        options |= pick({}, {}, {"drop": ["x0"]}) if options["mean"] == "linear" else {}
        options |= pick({}, {"trials": 7}) if order == 0 and "absorbing" not in options else {}
        if seed >= WITHOUT_PRESET:
            options |= pick(*[{"method": "variational"}] * 3, {})
            if steps > 1 and "trials" not in options and options.get("initial") != "unknown":
                options |= pick({"memory": "history"}, {"memory": "history"}, {})
            if options["method"] != "bayes":
                options.pop("prior_scales", None)
            if pick(0, 0, 1):
                options = {"preset": True}
        return cls(*sizes, steps, bool(category), bool(covariate), options)


def make_problem(setting: Setting, seed: int) -> tuple[pd.DataFrame, np.ndarray, dict[str, np.ndarray]]:
    """X in wild units, Y of the seed's kind, and any covariates."""
    generator, kind = np.random.default_rng([2, seed]), KINDS[seed % len(KINDS)]
    unit, shape = generator.random((setting.rows, setting.inputs)), (setting.rows, setting.replicates, setting.steps)
    x, steps = unit[:, 0, None, None], np.arange(setting.steps)
    smooth = 2 * np.sin(5 * x + 0.5 * steps) + generator.normal(size=(*shape[:2], 1))
    special = {
        "noise": 0.0,
        "steep": 8 * smooth,
        "separated": 1e6 * (x - 0.5),
        "separated by a curve": 1e6 * np.sin(9 * x),
        "rare": smooth - 4,
        "late": 30.0 * (steps - setting.steps / 2) + smooth,
    }
    Y = generator.binomial(setting.options.get("trials", 1), expit(special.get(kind, smooth)), shape).astype(float)
    if kind == "never switching":
        Y[:] = Y[..., :1]
    if (end := setting.options.get("absorbing")) is not None or kind == "absorbing":
        Y = np.minimum.accumulate(Y, axis=2) if end == 0 else np.maximum.accumulate(Y, axis=2)
    if kind == "gappy":
        Y[generator.random(shape) < 0.3] = np.nan
    units = 10 ** generator.uniform(-6, 6, setting.inputs)
    X = pd.DataFrame((unit + generator.normal(0, 30, setting.inputs)) * units).add_prefix("x")
    if setting.category:
        X["arm"] = pd.Categorical(np.resize(["a", "b", "c"], setting.rows))
    return X, Y, {"dose": 1e3 * generator.normal(size=shape[::2])} if setting.covariate else {}


def _uses(
    model: jbgp.Model, X: pd.DataFrame, Y: np.ndarray, covariates: dict[str, np.ndarray], trials: int | None
) -> Iterator[Any]:
    """Numbers that must be finite."""
    given, common = {"covariates": covariates}, {"covariates": dict.fromkeys(covariates, 0.0)}
    yield model.coef, model.stderr, model.log_likelihood, model.summary().coefficients["p"]
    with tempfile.TemporaryDirectory() as folder:
        jbgp.save(model, Path(folder) / "model")
        model = jbgp.load(Path(folder) / "model")
    for prediction in (jbgp.predict(model, X, **given), jbgp.predict_curve(model, X, **given)):
        yield prediction.mean, prediction.variance, *prediction.interval()
    yield (jbgp.sample_posterior(model, 0, num_chains=1, num_draws=10, num_warmup=15).p,)
    yield (jbgp.emulate(model, X, 0, num_draws=8, **given).p,)
    result = jbgp.calibrate(model, X.iloc[:, 1:] if X.shape[1] > 1 else None, Y, [0], starts=2, trials=trials, **given)
    yield result.estimate, result.stderr, result.emulator_share, *result.interval()
    yield (jbgp.next_inputs(model, 2, calibration=result, **common)[:, 0].astype(float),)


def _is_refusal(error: Exception) -> bool:
    """Whether jbgp raised it on purpose, and named an argument."""
    source = traceback.extract_tb(error.__traceback__)[-1]
    ours = Path(source.filename).is_relative_to(Path(jbgp.__file__).parent) and str(source.line).startswith("raise")
    return ours and type(error) is ValueError and bool(_NAMES_AN_ARGUMENT.search(str(error)))


def outcome(setting: Setting, seed: int, make: Callable[..., Any] = make_problem) -> str:
    """One of `SOUND`, or else a description of the fault."""
    X, Y, covariates = make(setting, seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            if "preset" in setting.options:
                model = jbgp.fit_emulator(X, Y, covariates=covariates)
            else:
                model = jbgp.fit(X, Y, covariates=covariates, **setting.options)
            of_fit = [warning.category for warning in caught]
            for place, values in enumerate(_uses(model, X, Y, covariates, setting.options.get("trials"))):
                if not all(np.isfinite(value).all() for value in values):
                    return f"use {place} is not finite"
        except Exception as error:
            return "refused" if _is_refusal(error) else f"{type(error).__name__}: {error}"
    if foreign := [w for w in caught if issubclass(w.category, RuntimeWarning)]:
        return f"RuntimeWarning at {Path(foreign[0].filename).name}:{foreign[0].lineno}: {foreign[0].message}"
    if not model.converged and jbgp.ConvergenceWarning not in of_fit:
        return "silently unconverged"
    return "warned" if any(issubclass(category, jbgp.JbgpWarning) for category in of_fit) else "finite"
