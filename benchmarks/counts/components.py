"""The usual emulator of series: principal components of the counts' roots, each with a GP over the inputs."""

import warnings

import numpy as np
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

_COMPONENTS = 8


def emulate(X: np.ndarray, counts: np.ndarray, X_new: np.ndarray, draws: int) -> np.ndarray:
    """Draw paths, (draws, inputs, steps). What the components leave out is noise, and the counts are rounded."""
    generator = np.random.default_rng(0)
    low, width = X.min(axis=0), np.ptp(X, axis=0)
    roots = np.sqrt(1.0 * counts)
    basis = PCA(_COMPONENTS).fit(roots)
    scores = basis.transform(roots)
    drawn = np.empty((draws, len(X_new), _COMPONENTS))
    for place, score in enumerate(scores.T):
        kernel = ConstantKernel() * Matern(np.ones(X.shape[1]), (0.03, 100), nu=2.5) + WhiteKernel(0.3)
        process = GaussianProcessRegressor(kernel, normalize_y=True, n_restarts_optimizer=2, random_state=0)
        with warnings.catch_warnings():  # An input that a component does not depend on ends at a bound.
            warnings.simplefilter("ignore", ConvergenceWarning)
            process.fit((X - low) / width, score)
        drawn[..., place] = generator.normal(*process.predict((X_new - low) / width, return_std=True), drawn.shape[:2])
    rest = (roots - basis.inverse_transform(scores)).std(axis=0)
    paths = generator.normal(drawn @ basis.components_ + basis.mean_, rest)
    return np.round(np.maximum(paths, 0) ** 2)
