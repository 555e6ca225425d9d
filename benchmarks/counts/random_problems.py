"""The random small problems of `few_data`, with hard counts in place of their binary series."""

import dataclasses

import numpy as np
import pandas as pd

from benchmarks.few_data import problems
from benchmarks.few_data.random_problems import run_group, table_of_ends
from benchmarks.reproduce.common import Row, Settings

KINDS = ("smooth", "all zero", "huge", "constant", "gappy", "rare", "wild", "deterministic")
_RESPONSES = ("poisson", "negative_binomial", "count", "fit_emulator")


def draw_setting(group: int) -> problems.Setting:
    """A binary setting, less the options that counts cannot have."""
    setting = problems.Setting.draw(2 * group + group % 2 * problems.WITHOUT_PRESET)
    response = _RESPONSES[group // 2 % len(_RESPONSES)]
    if response == "fit_emulator":
        return dataclasses.replace(setting, options={"preset": True})
    options = {name: value for name, value in setting.options.items() if name not in ("trials", "preset")}
    if "absorbing" in options:
        options["absorbing"] = 0
    if response == "count":
        options["method"] = "variational"
        options.pop("prior_scales", None)
    return dataclasses.replace(setting, options=options | {"response": response})


def make_problem(setting: problems.Setting, seed: int) -> tuple[pd.DataFrame, np.ndarray, dict[str, np.ndarray]]:
    """The binary problem's inputs and covariates, with counts of the seed's kind."""
    X, binary, covariates = problems.make_problem(setting, seed)
    generator, kind = np.random.default_rng([3, seed]), KINDS[seed % len(KINDS)]
    x = ((X["x0"] - X["x0"].min()) / np.ptp(X["x0"])).to_numpy()[:, None, None]
    curve = np.broadcast_to(np.sin(5 * x + 0.5 * np.arange(setting.steps)), binary.shape)
    level = {"huge": 16.0, "rare": -2.5, "wild": 3 * generator.normal(size=binary.shape) + 2}.get(kind, 2.0)
    Y = generator.poisson(np.exp(level + curve + 0.3 * generator.normal(size=(*binary.shape[:2], 1)))).astype(float)
    Y = {"all zero": 0 * Y, "constant": 0 * Y + 7, "deterministic": np.round(1e5 * (2 + curve))}.get(kind, Y)
    if "absorbing" in setting.options:
        Y *= np.cumprod(Y > 0, axis=2)
    if kind == "gappy":
        Y[generator.random(Y.shape) < 0.4] = np.nan
    return X, Y, covariates


def tasks(settings: Settings) -> list[Row]:
    return [{"group": group, "size": settings.size(len(KINDS))} for group in settings.seeds(8)]


def run(group: int, size: int) -> Row:
    setting = draw_setting(group)
    ends = run_group(setting, range(group * len(KINDS), group * len(KINDS) + size), make_problem)
    return {"response": setting.options.get("response", "fit_emulator"), "ends": ends}


def report(rows: list[Row]) -> dict[str, str]:
    return {"count-problems": table_of_ends(rows, by="response")}
