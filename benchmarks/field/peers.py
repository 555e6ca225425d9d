"""Other ways to calibrate from a fixed set of runs. Each has a few settings, of which a table shows the best."""

import contextlib
import functools
import io
import tempfile
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from scipy import stats
from scipy.special import softmax
from sklearn.decomposition import PCA
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

if TYPE_CHECKING:  # It imports jbgp, which must not count in a peer's time.
    from benchmarks.field.tasks import Task

Method = Callable[[np.ndarray, np.ndarray, np.ndarray, int], np.ndarray]
"""From inputs in the unit box, their series, some field series and a seed, it gives draws for each field series."""

_DRAWS = 1000
OBSERVATIONS = 5  # of each run, for a noisy task
_CANDIDATES = 2**14  # at which a likelihood is evaluated, or from which draws are kept
_GP_ROWS = 400  # from which a GP estimates its kernel


def _components(series: np.ndarray, field: np.ndarray, count: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Give so many principal components of both, or with None the series themselves."""
    if count is None:
        return series, field
    pca = PCA(min(count, series.shape[1])).fit(series)
    return pca.transform(series), pca.transform(field)


def _gp(inputs: np.ndarray, values: np.ndarray) -> GaussianProcessRegressor:
    kernel = ConstantKernel() * Matern(np.full(inputs.shape[1], 2.0), (0.03, 1e3), nu=2.5) + WhiteKernel(0.1)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        kernel = GaussianProcessRegressor(kernel, normalize_y=True).fit(inputs[:_GP_ROWS], values[:_GP_ROWS]).kernel_
    return GaussianProcessRegressor(kernel, normalize_y=True, optimizer=None).fit(inputs, values)


def _weighted_draws(values: np.ndarray, weights: np.ndarray, seed: int) -> np.ndarray:
    generator = np.random.default_rng(seed)
    return np.array([values[generator.choice(len(values), _DRAWS, p=own / own.sum())] for own in weights])


def _in_box(draws: np.ndarray) -> np.ndarray:
    """Keep draws that lie in the box. sbi's own rejection never ends if next to none do, so others are then clipped."""
    is_outside = np.any((draws < 0) | (draws > 1), axis=1)
    return draws[np.argsort(is_outside, kind="stable")[:_DRAWS]].clip(0, 1)


def npe(
    X: np.ndarray, series: np.ndarray, field: np.ndarray, seed: int, *, density: str, count: int | None
) -> np.ndarray:
    """sbi's neural posterior estimation."""
    import torch
    from sbi.inference import NPE
    from sbi.neural_nets import MAFConfig, MDNConfig
    from sbi.utils import BoxUniform

    torch.manual_seed(seed)
    X, series, field = (torch.as_tensor(own, dtype=torch.float32) for own in (X, *_components(series, field, count)))
    prior = BoxUniform(torch.zeros(X.shape[1]), torch.ones(X.shape[1]))
    # sbi prints as it trains, and writes its logs into the working folder.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()):
        inference = NPE(
            prior, density_estimator={"mdn": MDNConfig, "maf": MAFConfig}[density](), show_progress_bars=False
        )
        inference.append_simulations(X, series).train(training_batch_size=min(len(X) // 4, 200))
    posterior = inference.build_posterior()
    options = {"show_progress_bars": False, "reject_outside_prior": False}
    return np.array([_in_box(posterior.sample((_CANDIDATES,), x=own, **options).detach().numpy()) for own in field])


def forest(
    X: np.ndarray, series: np.ndarray, field: np.ndarray, seed: int, *, leaf: int, count: int | None
) -> np.ndarray:
    """ABC by a forest for each parameter, which weighs the runs that share the field's leaves (Raynal et al., 2019)."""
    series, field = _components(series, field, count)
    draws = []
    for values in X.T:
        trees = ExtraTreesRegressor(300, min_samples_leaf=leaf, random_state=seed, n_jobs=-1).fit(series, values)
        leaves = trees.apply(series)
        is_shared = (leaves == own for own in trees.apply(field))
        draws.append(_weighted_draws(values, [np.sum(own / own.sum(axis=0), axis=1) for own in is_shared], seed))
    return np.stack(draws, axis=-1)


def forward_gps(X: np.ndarray, series: np.ndarray, field: np.ndarray, seed: int, *, count: int) -> np.ndarray:
    """A GP for each principal component, and a normal likelihood (Higdon et al., 2008)."""
    series, field = _components(series, field, count)
    candidates = stats.qmc.Sobol(X.shape[1], seed=seed).random(_CANDIDATES)
    logs = sum(
        stats.norm(*_gp(X, values).predict(candidates, return_std=True)).logpdf(observed[:, None])
        for values, observed in zip(series.T, field.T, strict=True)
    )
    return _weighted_draws(candidates, softmax(logs, axis=1), seed)


def inverse_gps(X: np.ndarray, series: np.ndarray, field: np.ndarray, seed: int, *, count: int) -> np.ndarray:
    """A GP from the principal components back to each parameter, whose normal is cut to the box."""
    series, field = _components(series, field, count)
    scale = series.std(axis=0)
    normals = [_gp(series / scale, values).predict(field / scale, return_std=True) for values in X.T]
    mean, sd = np.transpose(normals, (1, 2, 0))[:, :, None]
    return stats.truncnorm(-mean / sd, (1 - mean) / sd, mean, sd).rvs((len(field), _DRAWS, X.shape[1]), seed)


PEERS: dict[str, dict[str, Method]] = {
    "sbi's NPE": {
        "mixture density, raw series": functools.partial(npe, density="mdn", count=None),
        "mixture density, 10 components": functools.partial(npe, density="mdn", count=10),
        "mixture density, 5 components": functools.partial(npe, density="mdn", count=5),
        "flow, 10 components": functools.partial(npe, density="maf", count=10),
    },
    "forest ABC": {
        f"leaves of {leaf}, {name}": functools.partial(forest, leaf=leaf, count=count)
        for leaf in (2, 5)
        for name, count in (("raw series", None), ("10 components", 10))
    },
    "components, with a GP each": {
        f"{count} components": functools.partial(forward_gps, count=count) for count in (4, 8)
    },
    "a GP back from the components": {
        f"{count} components": functools.partial(inverse_gps, count=count) for count in (4, 8, 12)
    },
}


def as_peers_see(task: "Task", kind: str, X: np.ndarray, Y: np.ndarray, seed: int) -> tuple[np.ndarray, ...]:
    """Give the inputs in the unit box, the runs observed as the field was, and the field. Counts become roots."""
    field = task.fields[kind]
    if kind == "noisy":
        X = np.tile(X, (OBSERVATIONS, 1))
        Y = task.observe(np.tile(Y, (OBSERVATIONS, 1, 1)), np.random.default_rng(seed))
        field = field[:, ~np.isnan(field[0])]
    scale = np.asarray if task.simulator.get("real") else np.sqrt
    return task.unit(X), *(scale(own.reshape(len(own), -1)) for own in (Y, field))


def score_peer(method: Method, task: "Task", kind: str, X: np.ndarray, Y: np.ndarray, seed: int) -> dict[str, float]:
    """Give a peer these runs, and average its scores over the field series."""
    draws = method(*as_peers_see(task, kind, X, Y, seed), seed)
    scores = [task.score(own, series) for series, own in enumerate(draws)]
    return {name: float(np.mean([own[name] for own in scores])) for name in scores[0]}
